package install

import (
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

// completes checks what each shell offers at the end of each line.
func (i installation) completes(t *testing.T, want map[string][]string) {
	lines := slices.Sorted(maps.Keys(want))
	for shell, args := range map[string][]string{
		"bash": {"testdata/complete.bash", i.path("share/bash-completion/completions/runm")},
		"zsh":  {"-f", "testdata/complete.zsh", i.path("share", i.zsh, "_runm")},
	} {
		cmd := exec.Command(shell, append(args, lines...)...)
		cmd.Env = append(os.Environ(), "PATH="+i.path("bin")+":"+os.Getenv("PATH"))
		offers := slices.Collect(strings.Lines(outputOf(t, cmd)))
		if len(offers) != len(lines) {
			t.Fatalf("%s answered %d lines with %q", shell, len(lines), offers)
		}
		for n, line := range lines {
			// zsh adds what would follow: "=" after a flag, "/" after a directory.
			got := strings.Fields(offers[n])
			for n := range got {
				got[n] = strings.TrimRight(got[n], "=/")
			}
			if slices.Sort(got); !slices.Equal(got, slices.Sorted(slices.Values(want[line]))) {
				t.Errorf("%s completes %q with %q, want %q", shell, line, got, want[line])
			}
		}
	}
}

func TestCompletionOffersCommandsAndFlags(t *testing.T) {
	want := map[string][]string{
		"runm --debug --root /fork --log=run seed re": {"reclaim", "renew"},
		"runm run --bundle seed --fork-":              {"--fork-from", "--fork-mode"},
	}
	for _, h := range askHelp(t) {
		if want[h.line+" -"] = h.flags; h.commands != nil {
			want[h.line+" "] = h.commands
		}
	}
	eachComplete(t, func(t *testing.T, i installation) { i.completes(t, want) })
}

func TestCompletionOffersContainersAndPaths(t *testing.T) {
	h := newHost(t, byMake)
	h.count(h.runCounter("web"), "1")
	dir := t.TempDir()
	bundle, file := filepath.Join(dir, "bundle"), filepath.Join(dir, "file")
	check(t, os.Mkdir(bundle, 0o755))
	check(t, os.WriteFile(file, nil, 0o644))

	byMake.completes(t, map[string][]string{
		"runm --root " + h.Root + " kill ":          {"web"},
		"runm --root=" + h.Root + " exec -u 0 -t w": {"web"},
		"runm --root " + h.Root + " kill web ":      nil,
		"runm --root " + h.Root + " run ":           nil,
		"runm run --bundle " + dir + "/":            {bundle},
		"runm run --bundle=" + dir + "/":            {bundle},
		"runm run --pid-file " + dir + "/":          {bundle, file},
		"runm keygen " + dir + "/f":                 {file},
	})
}
