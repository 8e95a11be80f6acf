package capture

import (
	"errors"
	"fmt"

	"golang.org/x/sys/unix"
)

// No call shows a Landlock domain, or that there is one. A child would be free of
// it, so these look for its effects.

// rulesetFD is what checkLandlock opens in a shadow, which had no descriptor.
const rulesetFD = 0

func (p *process) refuseLandlock() error {
	return p.refuse("is confined by Landlock, whose rules can't be read", "prepare it before that, and let each child confine itself")
}

// mayHaveLandlock reports whether a thread could have entered a domain.
func (j *job) mayHaveLandlock(t *thread) bool {
	return t.status.Number("NoNewPrivs", 10) == 1 || j.parent.Creds.Caps.Permitted&(1<<unix.CAP_SYS_ADMIN) != 0
}

// checkLandlock finds a domain of the main thread by stacking more on its shadow:
// only a thread that has none can take as many as the kernel allows.
func (j *job) checkLandlock(shadow *caller, p *process) error {
	const maxLayers, attrSize = 16, 8
	if !j.mayHaveLandlock(p.main()) {
		return nil
	}
	attr := le.AppendUint64(nil, unix.LANDLOCK_ACCESS_FS_EXECUTE)
	_, err := shadow.exchange(attr, unix.SYS_LANDLOCK_CREATE_RULESET, shadow.buffer(), attrSize)
	if errors.Is(err, unix.ENOSYS) || errors.Is(err, unix.EOPNOTSUPP) || errors.Is(err, unix.EMFILE) {
		return nil
	}
	if err == nil {
		_, err = shadow.call(unix.SYS_PRCTL, unix.PR_SET_NO_NEW_PRIVS, 1)
	}
	for layers := 0; err == nil && layers < maxLayers; layers++ {
		_, err = shadow.call(unix.SYS_LANDLOCK_RESTRICT_SELF, rulesetFD)
	}
	if errors.Is(err, unix.E2BIG) {
		return p.refuseLandlock()
	}
	if err != nil {
		return fmt.Errorf("look for Landlock: %w", err)
	}
	return nil
}

// checkThreadLandlock finds a domain that a thread has and the main one has not:
// that keeps it from inspecting the shadow. It must see the main thread first.
func (j *job) checkThreadLandlock(c *caller, p *process) error {
	if p.shadow == nil || len(p.threads) == 1 || !c.main && (!p.seesShadow || !j.mayHaveLandlock(c.thread)) {
		return nil
	}
	for _, key := range []string{"Uid", "Gid", "CapPrm"} { // These would do the same.
		if c.status.Text(key) != p.main().status.Text(key) {
			return nil
		}
	}
	_, err := c.call(unix.SYS_GET_ROBUST_LIST, p.shadow.innerPid)
	switch {
	case errors.Is(err, errExited):
		return err
	case c.main:
		p.seesShadow = errors.Is(err, unix.EFAULT)
	case errors.Is(err, unix.EPERM):
		p.seesShadow = false // Once is enough.
		return p.refuseLandlock()
	}
	return nil
}
