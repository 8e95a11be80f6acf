package cli

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"

	"github.com/opencontainers/runtime-spec/specs-go"
	"github.com/urfave/cli/v2"

	"github.com/runm-project/runm/internal/bundle"
	"github.com/runm-project/runm/internal/container"
)

// execFailed is exec's own exit status, as 1 could be the process's.
const execFailed = 255

func execCommand() *cli.Command {
	return &cli.Command{
		Name:      "exec",
		Usage:     "run another process in a container",
		ArgsUsage: "ID [COMMAND [ARG...]]",
		Description: `Runs COMMAND with the settings of the container's own process, as changed by the
flags, or the process that --process describes. Exits with its status, or with 255
if it can't be started.`,
		Flags: append(attachmentFlags(),
			detachFlag(),
			&cli.StringFlag{Name: "process", Aliases: []string{"p"}, Usage: "read the whole process from the JSON in `FILE`"},
			&cli.StringFlag{Name: "cwd", Usage: "start in `DIR`"},
			&cli.StringSliceFlag{Name: "env", Aliases: []string{"e"}, KeepSpace: true, Usage: "set `NAME=VALUE` in the environment"},
			&cli.BoolFlag{Name: "tty", Aliases: []string{"t"}, Usage: "give the process a terminal"},
			&cli.StringFlag{Name: "user", Aliases: []string{"u"}, Usage: "run as `UID[:GID]`"},
			&cli.Int64SliceFlag{Name: "additional-gids", Aliases: []string{"g"}, Usage: "add the group `GID`"},
			&cli.StringFlag{Name: "process-label", Usage: "set the SELinux `LABEL`"},
			&cli.StringFlag{Name: "apparmor", Usage: "set the AppArmor `PROFILE`"},
			&cli.BoolFlag{Name: "no-new-privs", Usage: "let the process gain no privileges"},
			&cli.StringSliceFlag{Name: "cap", Aliases: []string{"c"}, Usage: "add the capability `CAP`"},
			&cli.StringSliceFlag{Name: "cgroup", Usage: "run in an existing sub-cgroup, `[CONTROLLER,...:]PATH`"},
			&cli.BoolFlag{Name: "ignore-paused", Usage: "wait for a paused container to be resumed"},
		),
		Action: func(c *cli.Context) error {
			if err := checkArgs(c, 1, unlimited); err != nil {
				return err
			}
			status, err := execProcess(c)
			if err != nil {
				return cli.Exit("exec failed: "+err.Error(), execFailed)
			}
			return exitStatus(status)
		},
	}
}

func execProcess(c *cli.Context) (status int, err error) {
	opts := container.ExecOptions{
		Root:         c.String("root"),
		ID:           c.Args().First(),
		IgnorePaused: c.Bool("ignore-paused"),
		Process: func(bundleDir string) (*specs.Process, error) {
			if path := c.String("process"); path != "" {
				return processFromFile(path)
			}
			return processFromFlags(c, bundleDir)
		},
	}
	if opts.Attachment, err = attachment(c); err != nil {
		return 0, err
	}
	if opts.SubCgroups, err = parseSubCgroups(c.StringSlice("cgroup")); err != nil {
		return 0, err
	}
	return container.Exec(opts)
}

func processFromFile(path string) (*specs.Process, error) {
	var process specs.Process
	if err := bundle.ReadJSON(path, &process); err != nil {
		return nil, err
	}
	return &process, nil
}

func processFromFlags(c *cli.Context, bundleDir string) (*specs.Process, error) {
	spec, err := bundle.Load(bundleDir)
	if err != nil {
		return nil, err
	}
	p := spec.Process
	p.Args = c.Args().Tail()
	if len(p.Args) > 0 && p.Args[0] == "--" {
		p.Args = p.Args[1:]
	}
	if len(p.Args) == 0 {
		return nil, errors.New("exec args cannot be empty")
	}
	p.Terminal = c.Bool("tty")
	p.Env = append(p.Env, c.StringSlice("env")...)
	for name, field := range map[string]*string{"cwd": &p.Cwd, "apparmor": &p.ApparmorProfile, "process-label": &p.SelinuxLabel} {
		if value := c.String(name); value != "" {
			*field = value
		}
	}
	if c.IsSet("no-new-privs") {
		p.NoNewPrivileges = c.Bool("no-new-privs")
	}
	addCapabilities(p, c.StringSlice("cap"))
	return p, setUser(&p.User, c.String("user"), c.Int64Slice("additional-gids"))
}

// addCapabilities never makes a capability inheritable (CVE-2022-29162), and
// only an inheritable one can be ambient.
func addCapabilities(p *specs.Process, names []string) {
	for _, name := range names {
		if p.Capabilities == nil {
			p.Capabilities = &specs.LinuxCapabilities{}
		}
		caps := p.Capabilities
		caps.Bounding = append(caps.Bounding, name)
		caps.Effective = append(caps.Effective, name)
		caps.Permitted = append(caps.Permitted, name)
		if slices.Contains(caps.Inheritable, name) {
			caps.Ambient = append(caps.Ambient, name)
		}
	}
}

func setUser(user *specs.User, ids string, groups []int64) (err error) {
	if ids != "" {
		uid, gid, hasGID := strings.Cut(ids, ":")
		if user.UID, err = parseID(uid); err != nil {
			return fmt.Errorf("bad uid: %w", err)
		}
		if hasGID {
			if user.GID, err = parseID(gid); err != nil {
				return fmt.Errorf("bad gid: %w", err)
			}
		}
	}
	for _, gid := range groups {
		if gid < 0 || gid >= math.MaxUint32 {
			return fmt.Errorf("additional-gids must be a positive number %d", gid)
		}
		user.AdditionalGids = append(user.AdditionalGids, uint32(gid))
	}
	return nil
}

// parseID refuses what would wrap around: 4294967296 must not mean root.
func parseID(word string) (uint32, error) {
	id, err := strconv.Atoi(word)
	if err == nil && (id < 0 || id >= math.MaxUint32) {
		err = fmt.Errorf("%d is out of range", id)
	}
	return uint32(id), err
}

func parseSubCgroups(values []string) (map[string]string, error) {
	if len(values) == 0 {
		return nil, nil
	}
	paths := map[string]string{}
	for _, value := range values {
		controllers, path, found := strings.Cut(value, ":")
		if !found {
			if len(values) > 1 {
				return nil, fmt.Errorf("invalid --cgroup argument: %s (missing <controller>: prefix)", value)
			}
			return map[string]string{"": value}, nil
		}
		for controller := range strings.SplitSeq(controllers, ",") {
			if controller == "" {
				return nil, fmt.Errorf("invalid --cgroup argument: %s (empty <controller> prefix)", value)
			}
			if _, twice := paths[controller]; twice {
				return nil, fmt.Errorf("invalid --cgroup argument(s): controller %s specified multiple times", controller)
			}
			paths[controller] = path
		}
	}
	return paths, nil
}
