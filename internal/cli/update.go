package cli

import (
	"cmp"
	"fmt"
	"os"
	"strconv"

	"github.com/docker/go-units"
	"github.com/opencontainers/runtime-spec/specs-go"
	"github.com/sirupsen/logrus"
	"github.com/urfave/cli/v2"

	"github.com/runm-project/runm/internal/bundle"
	"github.com/runm-project/runm/internal/container"
)

func updateCommand() *cli.Command {
	return &cli.Command{
		Name:      "update",
		Usage:     "change a container's resource limits",
		ArgsUsage: "ID",
		Description: `Limits that are not given stay as they are, and -1 lifts one. A SIZE is in bytes,
or has a unit, as in 512M. The JSON of --resources is that of linux.resources in
config.json, such as {"memory": {"limit": 33554432}, "pids": {"limit": 20}}.`,
		Flags: []cli.Flag{
			&cli.StringFlag{Name: "resources", Aliases: []string{"r"}, Usage: "read the limits from `FILE` (- for stdin), and not from the other flags"},
			&cli.StringFlag{Name: "blkio-weight", Usage: "I/O `WEIGHT`, from 10 to 1000"},
			&cli.StringFlag{Name: "cpu-period", Usage: "period of the CPU quota, in `MICROSECONDS`"},
			&cli.StringFlag{Name: "cpu-quota", Usage: "CPU time in each period, in `MICROSECONDS`"},
			&cli.StringFlag{Name: "cpu-burst", Usage: "unused quota that may be saved up, in `MICROSECONDS`"},
			&cli.StringFlag{Name: "cpu-share", Usage: "CPU `SHARES`, relative to other containers"},
			&cli.StringFlag{Name: "cpu-rt-period", Usage: "period of the real-time quota, in `MICROSECONDS`"},
			&cli.StringFlag{Name: "cpu-rt-runtime", Usage: "real-time CPU time in each period, in `MICROSECONDS`"},
			&cli.StringFlag{Name: "cpu-idle", Usage: "run only when the CPU is idle if `N` is 1, and normally if it is 0"},
			&cli.StringFlag{Name: "cpuset-cpus", Usage: "`LIST` of CPUs to use, such as 0-3,7"},
			&cli.StringFlag{Name: "cpuset-mems", Usage: "`LIST` of memory nodes to use"},
			&cli.StringFlag{Name: "memory", Usage: "limit memory to `SIZE`"},
			&cli.StringFlag{Name: "memory-reservation", Usage: "reserve `SIZE` of memory (a soft limit)"},
			&cli.StringFlag{Name: "memory-swap", Usage: "limit memory and swap together to `SIZE`"},
			&cli.StringFlag{Name: "kernel-memory", Hidden: true},
			&cli.StringFlag{Name: "kernel-memory-tcp", Hidden: true},
			&cli.StringFlag{Name: "pids-limit", Usage: "allow `N` processes and threads"},
			&cli.StringFlag{Name: "l3-cache-schema", Usage: "Intel RDT `SCHEMA` for the L3 cache"},
			&cli.StringFlag{Name: "mem-bw-schema", Usage: "Intel RDT `SCHEMA` for memory bandwidth"},
		},
		Action: withID(update),
	}
}

func update(c *cli.Context, root, id string) (err error) {
	limits := container.Limits{L3CacheSchema: c.String("l3-cache-schema"), MemBwSchema: c.String("mem-bw-schema")}
	if path := c.String("resources"); path != "" {
		limits.LinuxResources, err = resourcesFromFile(path)
	} else {
		limits.LinuxResources, err = resourcesFromFlags(c)
	}
	if err != nil {
		return err
	}
	if m := limits.Memory; m != nil && (m.Kernel != nil || m.KernelTCP != nil) { //nolint:staticcheck // Read only to warn.
		logrus.Warn("Kernel memory settings are ignored and will be removed")
	}
	return container.Update(root, id, limits)
}

func resourcesFromFile(path string) (r specs.LinuxResources, err error) {
	if path == "-" {
		err = bundle.ReadJSONFrom(os.Stdin, &r)
	} else {
		err = bundle.ReadJSON(path, &r)
	}
	return r, err
}

func resourcesFromFlags(c *cli.Context) (specs.LinuxResources, error) {
	memory, pids, blockIO := &specs.LinuxMemory{}, &specs.LinuxPids{}, &specs.LinuxBlockIO{}
	cpu := &specs.LinuxCPU{Cpus: c.String("cpuset-cpus"), Mems: c.String("cpuset-mems")}
	return specs.LinuxResources{Memory: memory, CPU: cpu, Pids: pids, BlockIO: blockIO}, cmp.Or(
		parseFlag(c, "blkio-weight", parseUint16, &blockIO.Weight),
		parseFlag(c, "cpu-period", parseUint64, &cpu.Period),
		parseFlag(c, "cpu-quota", parseInt64, &cpu.Quota),
		parseFlag(c, "cpu-burst", parseUint64, &cpu.Burst),
		parseFlag(c, "cpu-share", parseUint64, &cpu.Shares),
		parseFlag(c, "cpu-rt-period", parseUint64, &cpu.RealtimePeriod),
		parseFlag(c, "cpu-rt-runtime", parseInt64, &cpu.RealtimeRuntime),
		parseFlag(c, "cpu-idle", parseInt64, &cpu.Idle),
		parseFlag(c, "memory", parseSize, &memory.Limit),
		parseFlag(c, "memory-reservation", parseSize, &memory.Reservation),
		parseFlag(c, "memory-swap", parseSize, &memory.Swap),
		parseFlag(c, "kernel-memory", parseSize, &memory.Kernel), //nolint:staticcheck // Read only to warn.
		parseFlag(c, "kernel-memory-tcp", parseSize, &memory.KernelTCP),
		parseFlag(c, "pids-limit", parseInt64, &pids.Limit),
	)
}

// parseFlag leaves field nil if the flag was not given.
func parseFlag[T any](c *cli.Context, name string, parse func(string) (T, error), field **T) error {
	if c.String(name) == "" {
		return nil
	}
	value, err := parse(c.String(name))
	if err != nil {
		return fmt.Errorf("invalid value for %s: %w", name, err)
	}
	*field = &value
	return nil
}

func parseInt64(word string) (int64, error) { return strconv.ParseInt(word, 10, 64) }

func parseUint64(word string) (uint64, error) { return strconv.ParseUint(word, 10, 64) }

func parseUint16(word string) (uint16, error) {
	n, err := strconv.ParseUint(word, 10, 16)
	return uint16(n), err
}

func parseSize(word string) (int64, error) {
	if word == "-1" {
		return -1, nil
	}
	return units.RAMInBytes(word)
}
