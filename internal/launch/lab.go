package launch

import (
	"encoding/json"
	"errors"
	"net/netip"
	"os"
	"path/filepath"
	"time"

	"mediaproxy/control/sip"
	"mediaproxy/internal/idms"
	"mediaproxy/internal/labclient"
	"mediaproxy/internal/sipstack"
)

// Domain is that of every identity in a Lab.
const Domain = "lab.example"

// ID returns the MCPTT ID of a Lab's user or group.
func ID(name string) string { return "sip:" + name + "@" + Domain }

// Lab is a throwaway MCPTT service: its files, and the key that signs its tokens.
type Lab struct {
	Service sip.Config
	dir     string
	key     idms.Key
}

// NewLab gives a service its PSI and its key. Close removes the files, which a
// proxy no longer needs once it has started.
func NewLab(service sip.Config) (*Lab, error) {
	key, err := idms.NewKey()
	if err != nil {
		return nil, err
	}
	_, public, err := key.PEM()
	if err != nil {
		return nil, err
	}
	dir, err := os.MkdirTemp("", "mediaproxy-lab-")
	if err != nil {
		return nil, err
	}
	service.PSI, service.Tokens = ID("mcptt"), sip.Tokens{Issuer: "https://idms." + Domain, KeyFile: filepath.Join(dir, "idms.pem")}
	l := &Lab{Service: service, dir: dir, key: key}
	text, err := json.Marshal(map[string]sip.Config{"mcptt": service}) // JSON is YAML
	if err = errors.Join(err, os.WriteFile(l.configFile(), text, 0o600), os.WriteFile(service.Tokens.KeyFile, public, 0o600)); err != nil {
		l.Close()
		return nil, err
	}
	return l, nil
}

// Dir is where the lab's files are.
func (l *Lab) Dir() string { return l.dir }

// LabIn is a lab that another process has made. It can be served, but has no clients.
func LabIn(dir string) *Lab { return &Lab{dir: dir} }

func (l *Lab) configFile() string { return filepath.Join(l.dir, "lab.yaml") }

// Close removes the lab's files.
func (l *Lab) Close() { _ = os.RemoveAll(l.dir) }

// Client describes a device of a user, which sends its SIP to a UDP address.
func (l *Lab) Client(name string, server netip.AddrPort) (labclient.Config, error) {
	token, err := l.key.Mint(l.Service.Tokens.Issuer, ID(name), time.Hour)
	hop := sipstack.Hop{Transport: sipstack.UDP, Host: server.Addr().String(), Port: server.Port()}
	return labclient.Config{Server: hop, PSI: l.Service.PSI, User: ID(name), Token: token}, err
}
