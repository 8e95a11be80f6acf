package cli

import (
	"fmt"
	"os"
	"path/filepath"

	"github.com/moby/sys/userns"
	"github.com/sirupsen/logrus"
	"github.com/urfave/cli/v2"
	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/container"
)

// criuFlags are the flags of both checkpoint and restore.
func criuFlags() []cli.Flag {
	return []cli.Flag{
		&cli.StringFlag{Name: "image-path", Usage: "keep CRIU's images in `DIR`, not ./checkpoint"},
		&cli.StringFlag{Name: "work-path", Usage: "keep CRIU's logs in `DIR`, not with the images"},
		&cli.BoolFlag{Name: "tcp-established", Usage: "allow open TCP connections"},
		&cli.BoolFlag{Name: "ext-unix-sk", Usage: "allow Unix sockets whose peer is outside the container"},
		&cli.BoolFlag{Name: "shell-job", Usage: "allow a process whose session is led from outside"},
		&cli.BoolFlag{Name: "file-locks", Usage: "allow file locks"},
		&cli.BoolFlag{Name: "lazy-pages", Usage: `move memory on demand, through "criu lazy-pages"`},
		&cli.BoolFlag{Name: "auto-dedup", Usage: "punch pages that are no longer needed out of the images"},
		&cli.StringFlag{Name: "manage-cgroups-mode", Usage: "treat cgroups in `MODE` soft (the default), full, strict or ignore"},
		&cli.StringSliceFlag{Name: "empty-ns", Usage: "leave out the contents of this `NAMESPACE`; only network, which always is"},
	}
}

// criuOptions reads criuFlags.
func criuOptions(c *cli.Context) (*container.CRIUOptions, error) {
	if os.Geteuid() != 0 || userns.RunningInUserNS() {
		logrus.Warnf("%s %s is untested with rootless containers", c.App.Name, c.Command.Name)
	}
	for _, namespace := range c.StringSlice("empty-ns") {
		if namespace != "network" {
			return nil, fmt.Errorf("namespace %q is not supported", namespace)
		}
	}
	opts := &container.CRIUOptions{
		ImagesDirectory:         c.String("image-path"),
		WorkDirectory:           c.String("work-path"),
		TcpEstablished:          c.Bool("tcp-established"),
		ExternalUnixConnections: c.Bool("ext-unix-sk"),
		ShellJob:                c.Bool("shell-job"),
		FileLocks:               c.Bool("file-locks"),
		LazyPages:               c.Bool("lazy-pages"),
		AutoDedup:               c.Bool("auto-dedup"),
		ManageCgroupsMode:       c.String("manage-cgroups-mode"),
		StatusFd:                -1,
		// Interfaces and routes are the engine's to set up again.
		EmptyNs: unix.CLONE_NEWNET,
	}
	var err error
	if opts.ImagesDirectory == "" {
		opts.ImagesDirectory, err = filepath.Abs("checkpoint")
	}
	return opts, err
}
