package confine

import (
	"cmp"
	"errors"
	"fmt"
	"math/bits"
	"slices"
	"sync"

	"github.com/opencontainers/runc/libcontainer"
	"github.com/opencontainers/runc/libcontainer/capabilities"
	"github.com/opencontainers/runc/libcontainer/configs"
	"golang.org/x/sys/unix"
)

// capNames holds each capability's name at its number.
var capNames = sync.OnceValue(capabilities.KnownCapabilities)

// hostCaps returns the capabilities that the kernel knows, and those of them
// that are in our own bounding set.
var hostCaps = sync.OnceValues(func() (known, held uint64) {
	for c := range uintptr(64) {
		in, err := unix.PrctlRetInt(unix.PR_CAPBSET_READ, c, 0, 0, 0)
		if err != nil {
			break
		}
		known |= 1 << c
		held |= uint64(in) << c
	}
	return known, held
})

// CredsOf returns the credentials that process has after a cold start, once it
// has executed an ordinary file.
func CredsOf(config *configs.Config, process *libcontainer.Process) Creds {
	c := CredsBeforeExec(config, process)
	c.Caps = c.Caps.afterExec(process.UID == 0, c.NoNewPrivs)
	return c
}

// CredsBeforeExec returns those with which a cold start executes it.
func CredsBeforeExec(config *configs.Config, process *libcontainer.Process) Creds {
	uid, gid := uint32(process.UID), uint32(process.GID)
	c := Creds{
		UID:        [4]uint32{uid, uid, uid, uid},
		GID:        [4]uint32{gid, gid, gid, gid},
		NoNewPrivs: config.NoNewPrivileges,
	}
	if process.NoNewPrivileges != nil {
		c.NoNewPrivs = *process.NoNewPrivileges
	}
	for _, group := range process.AdditionalGroups {
		c.Groups = append(c.Groups, uint32(group))
	}
	slices.Sort(c.Groups)
	c.Caps = requested(config, process)
	return c
}

// Check reports why a cold start could not give process its credentials.
// CredsOf means nothing for such a process.
func Check(config *configs.Config, process *libcontainer.Process) error {
	if config.RootlessEUID && len(process.AdditionalGroups) > 0 {
		return errors.New("cannot set any additional groups in a rootless container")
	}
	caps := requested(config, process)
	for _, rule := range []struct {
		excess uint64
		why    string
	}{
		{caps.Permitted &^ available(config), "permitted, but runm itself lacks it"},
		{caps.Effective &^ caps.Permitted, "effective, but not permitted"},
		{caps.Inheritable &^ caps.Bounding, "inheritable, but not in the bounding set"},
	} {
		if rule.excess != 0 {
			name := capNames()[bits.TrailingZeros64(rule.excess)]
			return fmt.Errorf("unable to apply caps: %s is %s: %w", name, rule.why, unix.EPERM)
		}
	}
	return nil
}

// DropsCaps reports whether a cold start warns of a capability that it can't give.
func DropsCaps(config *configs.Config, process *libcontainer.Process) bool {
	names := cmp.Or(process.Capabilities, config.Capabilities)
	if names == nil {
		return false
	}
	all := slices.Concat(names.Bounding, names.Effective, names.Permitted, names.Inheritable, names.Ambient)
	unknown := func(name string) bool { return capSet([]string{name}) == 0 }
	return slices.ContainsFunc(all, unknown) || requested(config, process).Ambient != capSet(names.Ambient)
}

// available returns what a container's init has before it is confined.
func available(config *configs.Config) uint64 {
	known, held := hostCaps()
	if config.Namespaces.Contains(configs.NEWUSER) {
		return known
	}
	return held
}

// requested returns the sets that libcontainer applies before execve.
func requested(config *configs.Config, process *libcontainer.Process) Caps {
	all, names := available(config), cmp.Or(process.Capabilities, config.Capabilities)
	if names == nil && process.UID != 0 { // Leaving root empties the effective set.
		return Caps{Permitted: all, Bounding: all}
	}
	if names == nil {
		return Caps{Effective: all, Permitted: all, Bounding: all}
	}
	caps := Caps{
		Effective:   capSet(names.Effective),
		Permitted:   capSet(names.Permitted),
		Inheritable: capSet(names.Inheritable),
		Bounding:    capSet(names.Bounding) & all,
	}
	// libcontainer only warns of an ambient capability that it can't raise.
	caps.Ambient = capSet(names.Ambient) & caps.Permitted & caps.Inheritable
	return caps
}

// capSet ignores the names that libcontainer or the kernel doesn't know.
func capSet(names []string) (set uint64) {
	for _, name := range names {
		if c := slices.Index(capNames(), name); c >= 0 {
			set |= 1 << c
		}
	}
	known, _ := hostCaps()
	return set & known
}

// afterExec applies the rules of capabilities(7) for a file that has neither
// capabilities nor a set-id bit.
func (c Caps) afterExec(root, noNewPrivs bool) Caps {
	var gained uint64
	if root {
		gained = c.Bounding | c.Inheritable
	}
	if noNewPrivs {
		gained &= c.Permitted
	}
	c.Permitted = gained | c.Ambient
	c.Effective = c.Permitted
	return c
}
