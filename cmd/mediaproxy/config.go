package main

import (
	"os"
	"reflect"
	"slices"
	"strings"

	"github.com/alecthomas/kong"

	"mediaproxy/internal/config"
)

func variable(flag *kong.Flag) string {
	return "MEDIAPROXY_" + strings.ToUpper(strings.ReplaceAll(flag.Name, "-", "_"))
}

// nameEnvironment gives each flag of serve its environment variable.
func nameEnvironment(k *kong.Kong) error {
	for _, command := range k.Model.Children {
		if command.Name != "serve" {
			continue
		}
		for _, flag := range command.Flags {
			if value, set := os.LookupEnv(variable(flag)); !set || value != "" { // an empty one counts as unset
				flag.Envs = []string{variable(flag)}
				flag.Tag.Envs = flag.Envs
			}
		}
	}
	return nil
}

// BeforeResolve makes the keys of the --config file stand in for flags that
// neither the command line nor the environment sets.
func (s *serveCmd) BeforeResolve(parsed *kong.Context) error {
	flags := parsed.Selected().Flags
	find := func(name string) int {
		return slices.IndexFunc(flags, func(f *kong.Flag) bool { return f.Name == name })
	}
	path, _ := parsed.FlagValue(flags[find("config")]).(string)
	if path == "" {
		return nil
	}
	file, err := config.Read(path)
	if err != nil {
		return err
	}
	values := map[*kong.Flag]string{}
	for _, entry := range file.Entries {
		if entry.Key == serviceKey {
			continue // readService reads it, at the start and at each reload
		}
		i := find(entry.Key)
		if i < 0 || entry.Key == "config" {
			return file.Errorf(entry, "unknown; \"mediaproxy serve --help\" lists the keys")
		}
		if values[flags[i]], err = flagValue(file, entry, flags[i]); err != nil {
			return err
		}
	}
	parsed.AddResolver(kong.ResolverFunc(func(_ *kong.Context, _ *kong.Path, flag *kong.Flag) (any, error) {
		if value, ok := values[flag]; ok && os.Getenv(variable(flag)) == "" {
			return value, nil
		}
		return nil, nil
	}))
	return nil
}

// flagValue returns an entry as the command line would give it. It tries the
// value at once, so that a fault is reported with its place in the file.
func flagValue(file *config.File, entry config.Entry, flag *kong.Flag) (string, error) {
	list, err := file.Strings(entry)
	if err != nil {
		return "", err
	}
	if len(list) > 1 && !flag.IsSlice() {
		return "", file.Errorf(entry, "it takes one value, not a list")
	}
	value := strings.Join(list, ",")
	if flag.Enum != "" && !flag.EnumMap()[value] {
		return "", file.Errorf(entry, "must be one of %s, not %q", flag.Enum, value)
	}
	scratch := *flag.Value
	if err := scratch.Parse(kong.ScanFromTokens(kong.Token{Type: kong.FlagValueToken, Value: value}), reflect.New(flag.Target.Type()).Elem()); err != nil {
		return "", file.Errorf(entry, "%s", strings.TrimPrefix(err.Error(), "--"+flag.Name+": "))
	}
	return value, nil
}
