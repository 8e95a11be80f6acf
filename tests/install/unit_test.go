package install

import (
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/testbed"
)

// unit returns the installed unit, with its programs' paths led into the
// installation's directory.
func (i installation) unit(t *testing.T) string {
	text, err := os.ReadFile(i.path("lib/systemd/system/mitosisd.service"))
	check(t, err)
	return strings.ReplaceAll(string(text), "="+i.prefix+"/bin/", "="+i.path("bin")+"/")
}

// verify returns systemd's complaints. For most of them it still exits with 0.
func verify(t *testing.T, i installation, unit string) string {
	path := filepath.Join(t.TempDir(), "mitosisd.service")
	check(t, os.WriteFile(path, []byte(unit), 0o644))
	analyze, err := exec.LookPath("systemd-analyze")
	if err != nil {
		analyze = work("systemd/systemd-analyze")
	}
	// It looks up the pages that the unit names.
	cmd := exec.Command(analyze, "verify", path)
	cmd.Env = append(os.Environ(), "MANPATH="+i.path("share/man"))
	out, err := cmd.CombinedOutput()
	if err != nil {
		return string(out) + err.Error()
	}
	// The machine's own units are loaded too, and may have faults of their own.
	return strings.Join(regexp.MustCompile(`.*mitosisd.*`).FindAllString(string(out), -1), "\n")
}

func TestSystemdAcceptsTheUnit(t *testing.T) {
	eachComplete(t, func(t *testing.T, i installation) {
		if complaints := verify(t, i, i.unit(t)); complaints != "" {
			t.Error(complaints)
		}
	})
	if verify(t, byMake, strings.Replace(byMake.unit(t), "KillMode=process", "KillMode=mild", 1)) == "" {
		t.Error("systemd-analyze accepts a faulty unit too")
	}
}

// The unit's command, with flags from its variable, must give a daemon that says
// when it is ready, forks, and takes systemd's SIGTERM for an orderly stop.
func TestTheUnitsCommandServesForks(t *testing.T) {
	h := newHost(t, byDeb)
	_, line, _ := strings.Cut(h.unit(t), "\nExecStart=")
	line, _, _ = strings.Cut(line, "\n")
	args := strings.Fields(os.Expand(line, func(name string) string {
		return map[string]string{"MITOSISD_FLAGS": "--node " + h.Dir}[name]
	}))
	cmd := exec.Command(args[0], args[1:]...)
	systemd, err := net.ListenUnixgram("unixgram", &net.UnixAddr{Name: work("notify")})
	check(t, err)
	defer systemd.Close()
	cmd.Dir, cmd.Env = "/", []string{"NOTIFY_SOCKET=" + work("notify")}
	daemon := h.start(cmd)

	check(t, systemd.SetReadDeadline(time.Now().Add(testbed.Patience())))
	message := make([]byte, 64)
	if n, err := systemd.Read(message); err != nil || string(message[:n]) != "READY=1\n" {
		t.Fatalf("the daemon sent %q, %v", message, err)
	}
	_, err = h.DaemonPid()
	check(t, err)

	h.forks()
	check(t, daemon.Signal(unix.SIGTERM))
	check(t, daemon.Succeed())
}
