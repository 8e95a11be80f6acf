package cli

import (
	"strings"
	"testing"

	"github.com/urfave/cli/v2"
)

func TestFlagsFirst(t *testing.T) {
	nested := &cli.Command{Name: "outer", Subcommands: []*cli.Command{{Name: "inner", Flags: []cli.Flag{formatFlag()}}}}
	app := &cli.App{Flags: globalFlags(), Commands: append(commands(), nested)}
	for given, want := range map[string]string{
		"update id --memory -1 --pids-limit=3": "update --memory -1 --pids-limit=3 -- id",
		"--root run --debug run id -d -b dir":  "--root run --debug run -d -b dir -- id",
		"update id -r -":                       "update -r - -- id",
		"delete -f -- -id":                     "delete -f -- -id",
		"run id --bundle":                      "run --bundle",
		"outer inner x -f json":                "outer inner -f json -- x",
		"exec -t id ls -d":                     "exec -t id ls -d",
		"ps id -f":                             "ps id -f",
		"unknown id -d":                        "unknown id -d",
		"--root":                               "--root",
	} {
		if got := strings.Join(flagsFirst(app, strings.Fields("runm "+given))[1:], " "); got != want {
			t.Errorf("%q became %q, want %q", given, got, want)
		}
	}
}
