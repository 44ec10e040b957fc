package main

import (
	"os"

	"mediaproxy/internal/operator"
)

// packagedConfig is where the Debian package keeps the configuration.
const packagedConfig = "/etc/mediaproxy/mediaproxy.yaml"

// remoteFlags lead to a running proxy.
type remoteFlags struct {
	HTTP       string `name:"http" env:"MEDIAPROXY_HTTP" placeholder:"HOST:PORT" help:"The proxy's control API; may be a URL. Default: as configured, else 127.0.0.1:7380."`
	Token      string `env:"MEDIAPROXY_TOKEN" placeholder:"TEXT" help:"Its bearer token. Default: as configured."`
	Config     string `env:"MEDIAPROXY_CONFIG" placeholder:"FILE" help:"Its configuration. Default: /etc/mediaproxy/mediaproxy.yaml."`
	CA         string `name:"ca" env:"MEDIAPROXY_CA" placeholder:"FILE" help:"Speak HTTPS, and trust this authority."`
	ClientCert string `env:"MEDIAPROXY_CLIENT_CERT" placeholder:"FILE" help:"Speak HTTPS, and show this certificate."`
	ClientKey  string `env:"MEDIAPROXY_CLIENT_KEY" placeholder:"FILE" help:"The key of that certificate."`
}

func (f *remoteFlags) find() (*operator.Proxy, error) {
	return operator.Find(operator.Directions{
		Address: f.HTTP, Token: f.Token, Config: f.Config, DefaultConfig: packagedConfig, CA: f.CA, Cert: f.ClientCert, Key: f.ClientKey,
	})
}

func (f *remoteFlags) operate(json bool, command func(*operator.Commands) error) error {
	proxy, err := f.find()
	if err != nil {
		return err
	}
	return proxy.Explain(command(&operator.Commands{API: proxy.Client, JSON: json, Out: os.Stdout, Notes: os.Stderr}))
}

// queryFlags are those of a command that prints what a proxy says.
type queryFlags struct {
	JSON   bool        `name:"json" help:"Print JSON, for scripts."`
	Remote remoteFlags `embed:"" group:"Finding the proxy"`
}

func (f *queryFlags) operate(command func(*operator.Commands) error) error {
	return f.Remote.operate(f.JSON, command)
}
