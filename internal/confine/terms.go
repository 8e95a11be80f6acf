package confine

import (
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	securejoin "github.com/cyphar/filepath-securejoin"
	"github.com/opencontainers/runc/libcontainer"
	"github.com/opencontainers/runc/libcontainer/configs"
)

// Terms are a Policy whose seccomp profile is not compiled yet. Whoever builds
// a container sends them to the daemon, which has the compiled ones.
type Terms struct {
	Creds       Creds
	KeepGroups  bool
	NamedLimits uint32
	Tmpfs       []string
	SharedIPC   bool
	AppArmor    bool
	Seccomp     *configs.Seccomp
}

// TermsOf returns the terms for the container whose stub has the given pid.
func TermsOf(config *configs.Config, process *libcontainer.Process, pid int) Terms {
	t := Terms{Creds: CredsOf(config, process), KeepGroups: config.RootlessEUID, Seccomp: config.Seccomp, Tmpfs: OwnTmpfs(config, pid)}
	t.AppArmor = process.AppArmorProfile != ""
	t.SharedIPC = SharesIPC(config)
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

// SharesIPC reports whether a container is in the IPC namespace of the host, or
// of another container.
func SharesIPC(config *configs.Config) bool { return !config.Namespaces.IsPrivate(configs.NEWIPC) }

// OwnTmpfs returns where the container whose init has the given pid has a tmpfs
// that was made for it, other than /dev.
func OwnTmpfs(config *configs.Config, pid int) []string {
	root := "/proc/" + strconv.Itoa(pid) + "/root"
	var points []string
	for _, m := range config.Mounts {
		point := filepath.Join("/", m.Destination)
		// A destination may lead through a link, as /var/run does.
		if m.Device == "tmpfs" && point != "/dev" && point != "/dev/shm" {
			if resolved, err := securejoin.SecureJoin(root, point); err == nil {
				point = strings.TrimPrefix(resolved, root)
			}
		}
		points = slices.DeleteFunc(points, func(p string) bool { return p == point })
		if m.Device == "tmpfs" && point != "/dev" {
			points = append(points, point)
		}
	}
	return points
}

// Policy compiles the terms.
func (c *Compiler) Policy(t Terms) (*Policy, error) {
	filter, err := c.Filter(t.Seccomp)
	if err != nil {
		return nil, err
	}
	return &Policy{Creds: t.Creds, KeepGroups: t.KeepGroups, NamedLimits: t.NamedLimits, Tmpfs: t.Tmpfs, SharedIPC: t.SharedIPC, AppArmor: t.AppArmor, Filter: filter}, nil
}
