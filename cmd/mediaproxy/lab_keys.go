package main

import (
	"errors"
	"fmt"
	"io/fs"
	"net/url"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/alecthomas/kong"

	"mediaproxy/control/sip"
	"mediaproxy/internal/kms"
)

// A lab's key folder holds a file for each user, and these.
const (
	labKeyFolder     = "keys"
	labMasterFile    = "kms.json"
	labCommunityFile = "community.json"
	labServerFile    = "server.json"
)

// labKeyYears is the least time for which keys are issued.
const labKeyYears = 3

type labKeysCmd struct {
	Config string `default:"lab.yaml" placeholder:"FILE" help:"The lab's configuration. The keys go in the folder keys beside it. Default: ${default}."`
}

// Run keeps the lab's key server, so the files that it gave out before stay good.
func (c *labKeysCmd) Run(k *kong.Context) error {
	service, err := readLab(c.Config)
	if err != nil {
		return err
	}
	dir := filepath.Join(filepath.Dir(c.Config), labKeyFolder)
	until, err := issueLabKeys(dir, service)
	if err != nil {
		return err
	}
	note := ""
	if service.Protection.KeyFile == "" {
		note = fmt.Sprintf("For the server to use its own, add this to the mcptt section:\n\n  protection: {key_file: %s/%s}\n", labKeyFolder, labServerFile)
	}
	_, err = fmt.Fprintf(k.Stdout, "Wrote the keys of the server and each user in %s. They last until %s.\n%s", dir, until.Format(time.DateOnly), note)
	return err
}

// issueLabKeys writes a service's key files, and returns when they run out.
func issueLabKeys(dir string, service sip.Config) (until time.Time, err error) {
	if service.PSI == "" {
		return until, errors.New("the configuration needs a psi, which the server's keys are issued to")
	}
	files := userKeyFiles(service)
	files[service.PSI] = labServerFile
	server, err := labKeyServer(dir, service)
	if err != nil {
		return until, err
	}
	// The day before allows for clocks that are behind.
	from, last := time.Now().AddDate(0, 0, -1), time.Now().AddDate(labKeyYears, 0, 0)
	for id, name := range files {
		identity := server.Issue(id, from, last)
		for _, g := range service.Groups {
			if slices.Contains(g.Members, id) {
				identity.Groups[g.ID] = server.GroupKey(g.ID)
			}
		}
		if err := identity.Save(filepath.Join(dir, name)); err != nil {
			return until, err
		}
	}
	return server.Community.End(server.Community.PeriodAt(last)), server.Community.Save(filepath.Join(dir, labCommunityFile))
}

// labKeyServer reads the lab's key server, or makes one in an empty folder.
func labKeyServer(dir string, service sip.Config) (*kms.Server, error) {
	path := filepath.Join(dir, labMasterFile)
	server, err := kms.LoadServer(path)
	if !errors.Is(err, fs.ErrNotExist) {
		return server, err
	}
	if others, _ := os.ReadDir(dir); len(others) > 0 {
		return nil, fmt.Errorf("%s is missing, so the files beside it are not ours to replace; restore it, or move %s away", path, dir)
	}
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, err
	}
	server = kms.NewServer("kms." + domainOf(service.PSI))
	return server, server.Save(path)
}

// userKeyFiles names each user's file: "ann.json", or after the whole MCPTT ID
// where that would be ambiguous.
func userKeyFiles(service sip.Config) map[string]string {
	short := func(id string) string {
		name, _, _ := strings.Cut(id[strings.IndexByte(id, ':')+1:], "@")
		return url.QueryEscape(strings.ToLower(name)) + ".json"
	}
	uses := map[string]int{labMasterFile: 1, labCommunityFile: 1, labServerFile: 1}
	for _, u := range service.Users {
		uses[short(u.ID)]++
	}
	files := map[string]string{}
	for _, u := range service.Users {
		if files[u.ID] = short(u.ID); uses[short(u.ID)] > 1 {
			files[u.ID] = url.QueryEscape(u.ID) + ".json"
		}
	}
	return files
}

// labKeys reads the keys of one of a lab's users, with those of its groups.
func labKeys(configPath, user string) (*kms.Identity, error) {
	service, err := readLab(configPath)
	if err != nil {
		return nil, err
	}
	name, found := userKeyFiles(service)[user]
	if !found {
		return nil, fmt.Errorf("the configuration has no user %q", user)
	}
	path := filepath.Join(filepath.Dir(configPath), labKeyFolder, name)
	identity, err := kms.Load(path)
	if err == nil && identity.URI != user {
		err = fmt.Errorf("%s holds the keys of %s", path, identity.URI)
	} else if err == nil {
		_, _, err = identity.KeysAt(time.Now())
	}
	if err != nil {
		return nil, fmt.Errorf(`read the keys of %s, which "mediaproxy lab keys" issues: %w`, user, err)
	}
	return identity, nil
}
