package cli

import (
	"fmt"
	"runtime"
	"runtime/debug"

	"github.com/opencontainers/runc/libcontainer/seccomp"
	"github.com/opencontainers/runtime-spec/specs-go"
	"github.com/urfave/cli/v2"

	"github.com/runm-project/runm/internal/control"
)

func printVersion(c *cli.Context) {
	w := c.App.Writer
	fmt.Fprintln(w, c.App.Name, "version", control.Version)
	fmt.Fprintln(w, "commit:", commit())
	fmt.Fprintln(w, "spec:", specs.Version)
	fmt.Fprintln(w, "go:", runtime.Version())
	if v := libseccompVersion(); v != "" {
		fmt.Fprintln(w, "libseccomp:", v)
	}
}

// commit returns the revision that the go command recorded.
func commit() string {
	revision, dirty := "unknown", ""
	if info, ok := debug.ReadBuildInfo(); ok {
		for _, setting := range info.Settings {
			switch {
			case setting.Key == "vcs.revision":
				revision = setting.Value
			case setting.Key == "vcs.modified" && setting.Value == "true":
				dirty = "-dirty"
			}
		}
	}
	return revision + dirty
}

// libseccompVersion returns "" in a build without seccomp.
func libseccompVersion() string {
	if !seccomp.Enabled {
		return ""
	}
	major, minor, micro := seccomp.Version()
	return fmt.Sprintf("%d.%d.%d", major, minor, micro)
}
