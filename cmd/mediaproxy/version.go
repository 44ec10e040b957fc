package main

import (
	"cmp"
	"fmt"
	"os"
	"runtime"
	"runtime/debug"

	"mediaproxy/internal/terminal"
)

// version is stamped by scripts/dist.
var version string

// buildVersion falls back on what Go noted of the checkout.
func buildVersion() string {
	noted := "(devel)"
	if info, ok := debug.ReadBuildInfo(); ok {
		noted = cmp.Or(info.Main.Version, noted)
	}
	return cmp.Or(version, noted)
}

type versionCmd struct {
	JSON bool `name:"json" help:"Print JSON, for scripts."`
}

func (c *versionCmd) Run() error {
	v := struct {
		Version  string `json:"version"`
		Go       string `json:"go"`
		Platform string `json:"platform"`
	}{buildVersion(), runtime.Version(), runtime.GOOS + "/" + runtime.GOARCH}
	if c.JSON {
		return terminal.JSON(os.Stdout, v)
	}
	_, err := fmt.Printf("mediaproxy %s (%s, %s)\n", v.Version, v.Go, v.Platform)
	return err
}
