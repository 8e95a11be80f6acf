package container

import (
	"errors"
	"slices"
	"strings"

	"github.com/opencontainers/cgroups"
	"github.com/opencontainers/runc/libcontainer"
	"github.com/opencontainers/runc/libcontainer/configs"
	"github.com/opencontainers/runc/libcontainer/intelrdt"
	"github.com/opencontainers/runtime-spec/specs-go"
	"github.com/sirupsen/logrus"
)

// Limits are changes to a container's limits. What is unset stays as it is.
type Limits struct {
	specs.LinuxResources

	L3CacheSchema string // For Intel RDT.
	MemBwSchema   string
}

// Update changes the limits of a live container.
func Update(root, id string, limits Limits) error {
	c, err := Load(root, id)
	if err != nil {
		return err
	}
	// Set rolls back to the old values on failure, so they must stay intact.
	config := c.Config()
	cgroup := *config.Cgroups
	cgroup.Resources = new(mergeResources(*cgroup.Resources, limits.LinuxResources))
	// systemd's manager would ignore the weight too, but then write it to the kernel, and fail.
	if cgroup.Systemd && cgroups.IsCgroup2UnifiedMode() && preferIdle(cgroup.Resources) {
		logrus.Warn("unable to apply both a CPU weight and cpu.idle through systemd; the weight is ignored")
	}
	config.Cgroups = &cgroup
	if err := updateIntelRdt(c, &config, limits); err != nil {
		return err
	}
	return c.Set(config)
}

// mergeResources returns r with changes applied. All of the result is written
// to the cgroup, so it drops old values that would undo or block new ones.
func mergeResources(r cgroups.Resources, changes specs.LinuxResources) cgroups.Resources {
	// Device rules can't be changed, and rewriting them denies access for a moment.
	r.SkipDevices = true

	if len(r.Unified) > 0 || len(changes.Unified) > 0 {
		r.CpuShares, r.CpuWeight, r.CpuQuota, r.CpuPeriod = 0, 0, 0, 0
		r.CpuBurst, r.CPUIdle, r.PidsLimit = nil, nil, nil
		r.CpusetCpus, r.CpusetMems = "", ""
	}
	r.Unified = changes.Unified

	if changes.Memory != nil {
		mergeMemory(&r, changes.Memory)
	}
	if changes.CPU != nil {
		mergeCPU(&r, changes.CPU)
	}
	if (changes.CPU == nil || changes.CPU.Shares == nil) && changes.Unified["cpu.weight"] == "" {
		preferIdle(&r) // The weight is an old one.
	}
	if changes.Pids != nil && changes.Pids.Limit != nil {
		r.PidsLimit = changes.Pids.Limit
	}
	if changes.BlockIO != nil {
		mergeBlockIO(&r, changes.BlockIO)
	}
	return r
}

// preferIdle drops the weight of an idle cgroup, which the kernel would refuse, and
// reports whether it had one.
func preferIdle(r *cgroups.Resources) bool {
	if (r.CPUIdle == nil || *r.CPUIdle == 0) && strings.TrimSpace(r.Unified["cpu.idle"]) != "1" {
		return false
	}
	had := r.CpuWeight != 0 || r.Unified["cpu.weight"] != ""
	r.CpuShares, r.CpuWeight = 0, 0
	delete(r.Unified, "cpu.weight")
	return had
}

// set treats zero as unset, as engines and cgroup managers do.
func set[T comparable](field, value *T) (changed bool) {
	var zero T
	if value == nil || *value == zero {
		return false
	}
	*field = *value
	return true
}

func mergeMemory(r *cgroups.Resources, m *specs.LinuxMemory) {
	// Swap's limit includes memory, so it can't stay when memory's is lifted.
	if set(&r.Memory, m.Limit) && r.Memory == -1 && r.MemorySwap > 0 {
		r.MemorySwap = -1
	}
	set(&r.MemorySwap, m.Swap)
	set(&r.MemoryReservation, m.Reservation)
	if m.CheckBeforeUpdate != nil {
		r.MemoryCheckBeforeUpdate = *m.CheckBeforeUpdate
	}
}

func mergeCPU(r *cgroups.Resources, cpu *specs.LinuxCPU) {
	if set(&r.CpuShares, cpu.Shares) {
		r.CpuWeight = cgroups.ConvertCPUSharesToCgroupV2Value(r.CpuShares)
		r.CPUIdle = nil
	}
	set(&r.CpuQuota, cpu.Quota)
	set(&r.CpuPeriod, cpu.Period)
	set(&r.CpuRtRuntime, cpu.RealtimeRuntime)
	set(&r.CpuRtPeriod, cpu.RealtimePeriod)
	set(&r.CpusetCpus, &cpu.Cpus)
	set(&r.CpusetMems, &cpu.Mems)
	set(&r.CpuBurst, &cpu.Burst)
	set(&r.CPUIdle, &cpu.Idle)
}

func mergeBlockIO(r *cgroups.Resources, io *specs.LinuxBlockIO) {
	set(&r.BlkioWeight, io.Weight)
	set(&r.BlkioLeafWeight, io.LeafWeight)
	for _, change := range io.WeightDevice {
		device := cgroups.NewWeightDevice(change.Major, change.Minor, 0, 0)
		r.BlkioWeightDevice = slices.DeleteFunc(slices.Clone(r.BlkioWeightDevice), func(old *cgroups.WeightDevice) bool {
			if old.BlockIODevice != device.BlockIODevice {
				return false
			}
			*device = *old
			return true
		})
		set(&device.Weight, change.Weight)
		set(&device.LeafWeight, change.LeafWeight)
		r.BlkioWeightDevice = append(r.BlkioWeightDevice, device)
	}
	mergeThrottles(&r.BlkioThrottleReadBpsDevice, io.ThrottleReadBpsDevice)
	mergeThrottles(&r.BlkioThrottleWriteBpsDevice, io.ThrottleWriteBpsDevice)
	mergeThrottles(&r.BlkioThrottleReadIOPSDevice, io.ThrottleReadIOPSDevice)
	mergeThrottles(&r.BlkioThrottleWriteIOPSDevice, io.ThrottleWriteIOPSDevice)
}

func mergeThrottles(throttles *[]*cgroups.ThrottleDevice, changes []specs.LinuxThrottleDevice) {
	for _, change := range changes {
		device := cgroups.NewThrottleDevice(change.Major, change.Minor, change.Rate)
		others := slices.DeleteFunc(slices.Clone(*throttles), func(old *cgroups.ThrottleDevice) bool {
			return old.BlockIODevice == device.BlockIODevice
		})
		*throttles = append(others, device)
	}
}

func updateIntelRdt(c *libcontainer.Container, config *configs.Config, limits Limits) error {
	switch {
	case limits.L3CacheSchema == "" && limits.MemBwSchema == "":
		return nil
	case limits.L3CacheSchema != "" && !intelrdt.IsCATEnabled():
		return errors.New("Intel RDT/CAT: l3 cache schema is not enabled") //nolint:staticcheck // A name.
	case limits.MemBwSchema != "" && !intelrdt.IsMBAEnabled():
		return errors.New("Intel RDT/MBA: memory bandwidth schema is not enabled") //nolint:staticcheck // A name.
	}
	var rdt configs.IntelRdt
	hasGroup := config.IntelRdt != nil
	if hasGroup {
		rdt = *config.IntelRdt
	}
	set(&rdt.L3CacheSchema, &limits.L3CacheSchema)
	set(&rdt.MemBwSchema, &limits.MemBwSchema)
	config.IntelRdt = &rdt
	if hasGroup {
		return nil
	}

	// The container started without a group, so libcontainer won't manage one.
	state, err := c.State()
	if err != nil {
		return err
	}
	group := intelrdt.NewManager(config, c.ID(), state.IntelRdtPath)
	if group == nil {
		return errors.New("no resctrl file system is mounted")
	}
	if err := group.Apply(state.InitProcessPid); err != nil {
		return err
	}
	return group.Set(config)
}
