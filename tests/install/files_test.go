package install

import (
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"
)

func TestUninstallRemovesAllAndOnlyRunm(t *testing.T) {
	var left []string
	check(t, fs.WalkDir(os.DirFS(work("uninstalled")), ".", func(path string, entry fs.DirEntry, err error) error {
		if err == nil && !entry.IsDir() {
			left = append(left, path)
		}
		return err
	}))
	if want := []string{"opt/bin/runc", "opt/share/man/man8/runmore.8"}; !slices.Equal(left, want) {
		t.Errorf("left %q, want %q", left, want)
	}
}

func TestFilesAreRootsAndReadable(t *testing.T) {
	entry := regexp.MustCompile(`^(-rw-r--r--|[-d]rwxr-xr-x) +(\d+ +)?(root|0)[/ ]+(root|0) `)
	for format, list := range map[string][]string{"deb": {"dpkg-deb", "--contents"}, "rpm": {"bsdtar", "-tvf"}} {
		packages, _ := filepath.Glob(work("dist", "runm*."+format))
		if len(packages) != 1 {
			t.Fatalf("want one .%s, got %q", format, packages)
		}
		for line := range strings.Lines(output(t, list[0], list[1], packages[0])) {
			if !entry.MatchString(line) {
				t.Errorf(".%s: wrong mode or owner: %s", format, line)
			}
		}
	}
}

// The .rpm has the same scripts, which rpm gives a count of the versions that
// will remain.
func TestOnlyARemovalTouchesTheDaemon(t *testing.T) {
	// /run is the test bed's, and these programs only print their arguments.
	check(t, os.MkdirAll("/run/systemd/system", 0o755))
	t.Cleanup(func() { check(t, os.RemoveAll("/run/systemd")) })
	fake := t.TempDir()
	for _, program := range []string{"systemctl", "runm"} {
		check(t, unix.Symlink("/bin/echo", filepath.Join(fake, program)))
	}

	const reload, stop = "daemon-reload\n", "disable --now mitosisd.service\ndaemon --stop\n"
	for call, want := range map[string]string{
		"postinst configure": reload, "postinst 1": reload, "postinst 2": reload,
		"prerm upgrade": "", "prerm failed-upgrade": "", "prerm 1": "",
		"prerm remove": stop, "prerm 0": stop,
		"postrm upgrade": reload, "postrm remove": reload,
	} {
		script, arg, _ := strings.Cut(call, " ")
		cmd := exec.Command(work("deb-control", script), arg)
		cmd.Env = []string{"PATH=" + fake}
		if got := outputOf(t, cmd); got != want {
			t.Errorf("%s ran %q, want %q", call, got, want)
		}
	}
}
