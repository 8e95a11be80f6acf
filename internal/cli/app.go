// Package cli is runm's command line: one file for each command, which reads
// its flags, makes a call and prints the result. Flags, output, exit codes and
// error texts are runc's. runm starts at least twice for every container, so
// this package must import nothing that is slow to initialise.
package cli

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strconv"

	"github.com/moby/sys/userns"
	"github.com/urfave/cli/v2"

	"github.com/runm-project/runm/internal/control"
	"github.com/runm-project/runm/internal/ref"
)

func commands() []*cli.Command {
	return []*cli.Command{
		checkCommand(),
		checkpointCommand(),
		createCommand(),
		daemonCommand(),
		deleteCommand(),
		eventsCommand(),
		execCommand(),
		featuresCommand(),
		forkCommand(),
		keygenCommand(),
		killCommand(),
		listCommand(),
		nodeCommand(),
		pauseCommand(),
		psCommand(),
		restoreCommand(),
		resumeCommand(),
		runCommand(),
		seedCommand(),
		specCommand(),
		startCommand(),
		stateCommand(),
		updateCommand(),
	}
}

func globalFlags() []cli.Flag {
	return []cli.Flag{
		&cli.BoolFlag{Name: "debug", Usage: "enable debug logging"},
		&cli.StringFlag{Name: "log", Usage: "append logs to `FILE` in place of stderr"},
		&cli.StringFlag{Name: "log-format", Value: "text", Usage: "log as text or json"},
		&cli.StringFlag{Name: "root", Value: defaultRoot(), Usage: "keep containers' state in `DIR`, best on a tmpfs"},
		&cli.StringFlag{Name: "node", EnvVars: []string{"RUNM_NODE"}, Usage: "use the node whose socket and state are in `DIR`"},
		&cli.BoolFlag{Name: "systemd-cgroup", Usage: `make cgroups through systemd; cgroupsPath is then "slice:prefix:name"`},
		&cli.StringFlag{Name: "rootless", Value: "auto", Usage: "ignore cgroup permission errors: true, false or auto"},
	}
}

const usage = "Open Container Initiative runtime"

const description = `runm runs containers from OCI bundles, with runc's commands and flags, and forks
running containers on this machine or onto others.

A bundle is a directory with a config.json and a root file system. To run one:

    runm run --bundle DIR ID`

// Main runs the command line args, and returns the exit status.
func Main(args []string) int {
	app := &cli.App{
		// Installed as runc, it answers to that name.
		Name:        filepath.Base(args[0]),
		Usage:       usage,
		Description: description,
		Version:     control.Version,
		Flags:       globalFlags(),
		Commands:    commands(),
		Before:      setUp,
		// Values such as --env A=b,c hold commas.
		DisableSliceFlagSeparator: true,
		// Errors are reported below, not by the library's own exit.
		ExitErrHandler: func(*cli.Context, error) {},
	}
	for _, command := range app.Commands {
		tame(command)
	}
	cli.VersionPrinter = printVersion

	err := app.Run(flagsFirst(app, args))
	if err == nil {
		return 0
	}
	if status, ok := errors.AsType[exitStatus](err); ok {
		return int(status)
	}
	logError(err)
	if coded, ok := err.(cli.ExitCoder); ok { //nolint:errorlint // A wrapped *exec.ExitError has an ExitCode too.
		return coded.ExitCode()
	}
	return 1
}

// exitStatus is an error that sets the exit status and prints nothing.
type exitStatus int

func (s exitStatus) Error() string { return "exit status " + strconv.Itoa(int(s)) }

// tame frees the words "help" and "h" for use as ids, and keeps the library
// from printing a usage error itself.
func tame(command *cli.Command) {
	command.HideHelpCommand = true
	command.OnUsageError = func(c *cli.Context, err error, _ bool) error {
		fmt.Fprintf(c.App.Writer, "Incorrect Usage: %s\n\n", ref.RedactAll(err.Error()))
		cli.HelpPrinter(c.App.Writer, cli.CommandHelpTemplate, c.Command)
		return err
	}
	for _, sub := range command.Subcommands {
		tame(sub)
	}
}

// setUp acts on the global flags.
func setUp(c *cli.Context) error {
	if err := setUpLog(c); err != nil {
		return err
	}
	if !c.IsSet("root") && c.String("root") != systemRoot {
		// The sticky bit keeps systemd from cleaning the directory away.
		if err := os.MkdirAll(c.String("root"), 0o700); err != nil {
			return fmt.Errorf("the path in $XDG_RUNTIME_DIR must be writable by the user: %w", err)
		}
		if err := os.Chmod(c.String("root"), 0o700|os.ModeSticky); err != nil {
			return fmt.Errorf("you should check permission of the path in $XDG_RUNTIME_DIR: %w", err)
		}
	}
	// Commands move to the bundle's directory, so paths must not be relative.
	for _, name := range []string{"root", "node"} {
		if path := c.String(name); path != "" && !filepath.IsAbs(path) {
			abs, err := filepath.Abs(path)
			if err != nil {
				return err
			}
			if err := c.Set(name, abs); err != nil {
				return err
			}
		}
	}
	if filepath.Clean(c.String("root")) == "/" {
		return errors.New("Option --root argument should not be set to /") //nolint:staticcheck // runc's text.
	}
	return nil
}

// systemRoot is runc's, so that each program sees the other's containers.
const systemRoot = "/run/runc"

func defaultRoot() string {
	dir := os.Getenv("XDG_RUNTIME_DIR")
	// Root in a user namespace can't write to /run, unless it is the real one.
	if dir != "" && (os.Geteuid() != 0 || os.Getenv("USER") != "root" && userns.RunningInUserNS()) {
		return filepath.Join(dir, "runc")
	}
	return systemRoot
}
