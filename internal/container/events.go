package container

import (
	"fmt"
	"time"

	"github.com/opencontainers/cgroups"
	"github.com/opencontainers/runc/libcontainer"
	"github.com/opencontainers/runc/libcontainer/intelrdt"
	"github.com/opencontainers/runc/types"
	"github.com/sirupsen/logrus"
)

// Stats returns a live container's use of resources, as one event.
func Stats(root, id string) (*types.Event, error) {
	c, err := loadLive(root, id)
	if err != nil {
		return nil, err
	}
	return statsEvent(c)
}

// Watch emits a live container's stats at each interval, and an event whenever
// it runs out of memory. It returns when the container's cgroup is gone (or, on
// cgroup v2, empty), or when emit fails.
func Watch(root, id string, interval time.Duration, emit func(*types.Event) error) error {
	c, err := loadLive(root, id)
	if err != nil {
		return err
	}
	oom, err := c.NotifyOOM()
	if err != nil {
		return err
	}
	ticks := time.Tick(interval)
	for {
		var event *types.Event
		select {
		case _, open := <-oom:
			if !open {
				return nil
			}
			event = &types.Event{Type: "oom", ID: id}
		case <-ticks:
			if event, err = statsEvent(c); err != nil {
				logrus.Error(err)
				continue
			}
		}
		if err := emit(event); err != nil {
			return err
		}
	}
}

func loadLive(root, id string) (*libcontainer.Container, error) {
	c, status, err := loadWithStatus(root, id)
	if err == nil && status == libcontainer.Stopped {
		return nil, fmt.Errorf("container with id %s is not running", id)
	}
	return c, err
}

func statsEvent(c *libcontainer.Container) (*types.Event, error) {
	all, err := c.Stats()
	if err != nil {
		return nil, err
	}
	cgroup := all.CgroupStats
	stats := &types.Stats{
		CPU:               cpuStats(cgroup.CpuStats),
		CPUSet:            types.CPUSet(cgroup.CPUSetStats),
		Memory:            memoryStats(cgroup.MemoryStats),
		Pids:              types.Pids(cgroup.PidsStats),
		Blkio:             blkioStats(cgroup.BlkioStats),
		Hugetlb:           map[string]types.Hugetlb{},
		IntelRdt:          intelRdtStats(all.IntelRdtStats),
		NetworkInterfaces: all.Interfaces,
	}
	for size, s := range cgroup.HugetlbStats {
		stats.Hugetlb[size] = types.Hugetlb{Usage: s.Usage, Max: s.MaxUsage, Failcnt: s.Failcnt}
	}
	return &types.Event{Type: "stats", ID: c.ID(), Data: stats}, nil
}

func cpuStats(s cgroups.CpuStats) types.Cpu {
	return types.Cpu{
		Usage: types.CpuUsage{
			Total:        s.CpuUsage.TotalUsage,
			Kernel:       s.CpuUsage.UsageInKernelmode,
			User:         s.CpuUsage.UsageInUsermode,
			Percpu:       s.CpuUsage.PercpuUsage,
			PercpuKernel: s.CpuUsage.PercpuUsageInKernelmode,
			PercpuUser:   s.CpuUsage.PercpuUsageInUsermode,
		},
		Throttling: types.Throttling(s.ThrottlingData),
		PSI:        s.PSI,
	}
}

func memoryStats(s cgroups.MemoryStats) types.Memory {
	entry := func(d cgroups.MemoryData) types.MemoryEntry {
		return types.MemoryEntry{Limit: d.Limit, Usage: d.Usage, Max: d.MaxUsage, Failcnt: d.Failcnt}
	}
	return types.Memory{
		Cache:     s.Cache,
		Usage:     entry(s.Usage),
		Swap:      entry(s.SwapUsage),
		Kernel:    entry(s.KernelUsage),
		KernelTCP: entry(s.KernelTCPUsage),
		Raw:       s.Stats,
		PSI:       s.PSI,
	}
}

func blkioStats(s cgroups.BlkioStats) types.Blkio {
	entries := func(from []cgroups.BlkioStatEntry) (to []types.BlkioEntry) {
		for _, entry := range from {
			to = append(to, types.BlkioEntry(entry))
		}
		return to
	}
	return types.Blkio{
		IoServiceBytesRecursive: entries(s.IoServiceBytesRecursive),
		IoServicedRecursive:     entries(s.IoServicedRecursive),
		IoQueuedRecursive:       entries(s.IoQueuedRecursive),
		IoServiceTimeRecursive:  entries(s.IoServiceTimeRecursive),
		IoWaitTimeRecursive:     entries(s.IoWaitTimeRecursive),
		IoMergedRecursive:       entries(s.IoMergedRecursive),
		IoTimeRecursive:         entries(s.IoTimeRecursive),
		SectorsRecursive:        entries(s.SectorsRecursive),
		PSI:                     s.PSI,
	}
}

func intelRdtStats(s *intelrdt.Stats) types.IntelRdt {
	if s == nil {
		return types.IntelRdt{}
	}
	return types.IntelRdt{
		L3CacheInfo:       (*types.L3CacheInfo)(s.L3CacheInfo),
		L3CacheSchemaRoot: s.L3CacheSchemaRoot,
		L3CacheSchema:     s.L3CacheSchema,
		MemBwInfo:         (*types.MemBwInfo)(s.MemBwInfo),
		MemBwSchemaRoot:   s.MemBwSchemaRoot,
		MemBwSchema:       s.MemBwSchema,
		Schemata:          s.Schemata,
		MBMStats:          s.MBMStats,
		CMTStats:          s.CMTStats,
	}
}
