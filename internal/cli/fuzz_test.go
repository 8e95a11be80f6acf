package cli

import (
	"slices"
	"strings"
	"testing"

	"github.com/urfave/cli/v2"
)

// No word is made up, and none is lost unless a flag lacks its value.
func FuzzFlagsFirst(f *testing.F) {
	for _, line := range []string{"update id --memory 1G", "--root x update -- -id", "update id --memory", "ps id -ef", "--root"} {
		f.Add(line)
	}
	app := &cli.App{Flags: []cli.Flag{&cli.StringFlag{Name: "root"}}, Commands: []*cli.Command{updateCommand(), psCommand()}}
	words := func(args []string) []string {
		return slices.DeleteFunc(slices.Sorted(slices.Values(args)), func(arg string) bool { return arg == "--" })
	}
	f.Fuzz(func(t *testing.T, line string) {
		args := append([]string{"runm"}, strings.Split(line, " ")...)
		got := flagsFirst(app, args)
		if last := args[len(args)-1]; !slices.Equal(words(got), words(args)) && (!isFlag(last) || got[len(got)-1] != last) {
			t.Errorf("%q became %q", args, got)
		}
	})
}

// The table has the arguments that a container's processes have chosen.
func FuzzPsTable(f *testing.F) {
	f.Add("UID PID CMD\nroot 7 sh\nroot 8 sh 7\nshort\n")
	f.Fuzz(func(t *testing.T, table string) {
		var out strings.Builder
		if printRowsOf(&out, table, []int{7}) != nil {
			return
		}
		_, rows, _ := strings.Cut(out.String(), "\n")
		for row := range strings.Lines(rows) {
			if !strings.Contains(row, "7") || !strings.Contains(table, row) {
				t.Errorf("it printed %q", row)
			}
		}
	})
}
