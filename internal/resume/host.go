package resume

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/descriptor"
	"github.com/runm-project/runm/internal/host"
	"github.com/runm-project/runm/internal/procfs"
	"github.com/runm-project/runm/internal/stub"
)

// CheckHost says why this machine can't run a seed's program, if it can't.
func CheckHost(d *descriptor.Descriptor) error {
	features, err := host.CPUFeatures()
	if err != nil {
		return err
	}
	missing := slices.DeleteFunc(slices.Clone(d.Host.CPUFeatures), func(f string) bool { return slices.Contains(features, f) })
	if len(missing) > 0 {
		return fmt.Errorf("this node's CPU lacks %s, which the parent's had; prepare the seed on the oldest CPU of the cluster", strings.Join(missing, ", "))
	}
	for i := range d.Processes {
		if err := checkTimers(d.Processes[i].POSIXTimers); err != nil {
			return err
		}
		for _, t := range d.Processes[i].Threads {
			for bit, state := range t.FPU.Components {
				if host.XSave()[bit].Size != len(state) || len(state) == 0 {
					return fmt.Errorf("this node's CPU lacks the registers of XSAVE component %d, which thread %d uses", bit, t.ID)
				}
			}
		}
	}

	vdso, err := host.VDSODigest()
	if err != nil {
		return err
	}
	if vdso != d.Host.VDSO {
		return errors.New("this node's vDSO differs from the parent's; run the same kernel build on both nodes")
	}
	return nil
}

// clockOffsets returns the offsets that keep a child's clocks from stepping
// back, or nil if they are ahead as they are.
func clockOffsets(child procfs.Dir, seed descriptor.Host) (*host.Clocks, error) {
	offsets, err := host.Offsets(child)
	if err != nil {
		return nil, err
	}
	now, err := host.Now(offsets)
	if err != nil || now.Monotonic >= seed.Monotonic && now.Boottime >= seed.Boottime {
		return nil, err
	}
	offsets.Monotonic += max(0, seed.Monotonic-now.Monotonic)
	offsets.Boottime += max(0, seed.Boottime-now.Boottime)
	return &offsets, nil
}

// planClocks enters a time namespace. It comes before the threads: only a
// process with one thread may.
func planClocks(p *stub.Program, offsets *host.Clocks) {
	if offsets == nil {
		return
	}
	var text string
	for clock, offset := range map[int]time.Duration{unix.CLOCK_MONOTONIC: offsets.Monotonic, unix.CLOCK_BOOTTIME: offsets.Boottime} {
		t := unix.NsecToTimespec(int64(offset))
		text += fmt.Sprintf("%d %d %d\n", clock, t.Sec, t.Nsec)
	}

	const why = " to keep the clocks from stepping back"
	p.Call("make a time namespace"+why, unix.SYS_UNSHARE, unix.CLONE_NEWTIME)
	file := p.Call("open /proc/self/timens_offsets"+why, unix.SYS_OPENAT, unix.AT_FDCWD, "/proc/self/timens_offsets", unix.O_WRONLY).Result()
	p.Call("set the clocks' offsets", unix.SYS_WRITE, file, text, len(text)).Want(uint64(len(text)))
	closeFD(p, file)
	namespace := p.Call("open the time namespace", unix.SYS_OPENAT, unix.AT_FDCWD, "/proc/self/ns/time_for_children", unix.O_RDONLY).Result()
	p.Call("enter the time namespace", unix.SYS_SETNS, namespace, unix.CLONE_NEWTIME)
	closeFD(p, namespace)
}
