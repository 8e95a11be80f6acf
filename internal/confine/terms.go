package confine

import (
	"os"
	"strconv"
	"strings"

	"github.com/opencontainers/runc/libcontainer"
	"github.com/opencontainers/runc/libcontainer/configs"
)

// Terms are a Policy whose seccomp profile is not compiled yet. Whoever builds
// a container sends them to the daemon, which has the compiled ones.
type Terms struct {
	Creds       Creds
	KeepGroups  bool
	NamedLimits uint32
	Seccomp     *configs.Seccomp
}

// TermsOf returns the terms for the container whose stub has the given pid.
func TermsOf(config *configs.Config, process *libcontainer.Process, pid int) Terms {
	t := Terms{Creds: CredsOf(config, process), KeepGroups: config.RootlessEUID, Seccomp: config.Seccomp}
	for _, l := range process.Rlimits {
		t.NamedLimits |= 1 << l.Type
	}
	if config.Namespaces.Contains(configs.NEWUSER) {
		// If this can't be read, setgroups is tried, and fails loudly.
		setgroups, _ := os.ReadFile("/proc/" + strconv.Itoa(pid) + "/setgroups")
		t.KeepGroups = t.KeepGroups || strings.TrimSpace(string(setgroups)) == "deny"
	}
	return t
}

// Policy compiles the terms.
func (c *Compiler) Policy(t Terms) (*Policy, error) {
	filter, err := c.Filter(t.Seccomp)
	if err != nil {
		return nil, err
	}
	return &Policy{Creds: t.Creds, KeepGroups: t.KeepGroups, NamedLimits: t.NamedLimits, Filter: filter}, nil
}
