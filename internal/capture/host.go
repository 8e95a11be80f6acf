package capture

import (
	"errors"

	"github.com/runm-project/runm/internal/descriptor"
	"github.com/runm-project/runm/internal/host"
)

// describeMachine needs nothing of the parent, so it is no part of the pause.
func describeMachine(out *descriptor.Host) error {
	features, featuresErr := host.CPUFeatures()
	vdso, vdsoErr := host.VDSODigest()
	host.XSave() // It is read once, and better now than in the pause.
	out.CPUFeatures, out.VDSO = features, vdso
	return errors.Join(featuresErr, vdsoErr)
}

func describeClocks(p *process, out *descriptor.Host) error {
	offsets, err := host.Offsets(p.dir)
	if err != nil {
		return err
	}
	now, err := host.Now(offsets)
	out.Monotonic, out.Boottime = now.Monotonic, now.Boottime
	return err
}
