package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"strings"

	"mediaproxy/internal/state"
	"mediaproxy/internal/state/folder"
)

// statePlace is a folder, a Redis URL, "off", or empty for the default folder.
// It may hold a password, so no message quotes it.
type statePlace string

func (p *statePlace) UnmarshalText(text []byte) error {
	*p = statePlace(strings.TrimSpace(string(text)))
	lower := strings.ToLower(string(*p))
	if !p.inRedis() && (strings.Contains(lower, "://") || strings.HasPrefix(lower, "redis:") || strings.HasPrefix(lower, "rediss:")) {
		return errors.New("must be a folder, a redis:// or rediss:// URL, or off")
	}
	return nil
}

func (p statePlace) inRedis() bool {
	scheme, _, isURL := strings.Cut(strings.ToLower(string(p)), "://")
	return isURL && (scheme == "redis" || scheme == "rediss")
}

// stateName tells this proxy's calls from those of others on the host, or in the same Redis.
func (s *serveCmd) stateName() string {
	return fmt.Sprintf("%s_%d-%d", strings.ReplaceAll(s.Interface[0].Addr.String(), ":", "-"), s.Ports.low, s.Ports.high)
}

// defaultFolder follows systemd's StateDirectory, then the XDG Base Directory Specification.
func (s *serveCmd) defaultFolder() (string, error) {
	if given := filepath.SplitList(os.Getenv("STATE_DIRECTORY")); len(given) > 0 {
		return filepath.Join(given[0], s.stateName()), nil
	}
	base := os.Getenv("XDG_STATE_HOME")
	if !filepath.IsAbs(base) {
		home, err := os.UserHomeDir()
		if err != nil {
			return "", err
		}
		base = filepath.Join(home, ".local", "state")
	}
	return filepath.Join(base, "mediaproxy", s.stateName()), nil
}

// serveAlone serves from a folder, or keeps nothing. The folder is locked before
// anything else is touched, so a second start disturbs no running proxy.
func (s *serveCmd) serveAlone(ctx context.Context, web *web, log *slog.Logger) error {
	var none state.Store
	if s.State == "off" {
		return s.serve(ctx, web, log, none, nil)
	}
	dir, err := s.defaultFolder()
	if s.State == "" && err == nil {
		err = os.MkdirAll(dir, 0o700)
	}
	if s.State == "" && err != nil {
		log.Warn("calls will not survive a restart: this user has no state folder, so name one with --state", "cause", err)
		return s.serve(ctx, web, log, none, nil)
	}
	dir = cmp.Or(string(s.State), dir)
	web.wait("restoring state")
	store, err := folder.Open(dir, log)
	if err != nil {
		return fmt.Errorf("--state: %w", err)
	}
	defer func() {
		if err := store.Close(); err != nil {
			log.Error("the last changes may not have been stored", "error", err)
		}
	}()
	log.Info("keeping state", "folder", dir)
	return s.serve(ctx, web, log, store, nil)
}
