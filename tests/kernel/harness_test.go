//go:build guest

package kernel

import (
	"encoding/json"
	"fmt"
	"log"
	"net"
	"net/rpc"
	"os"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/runm-project/runm/internal/control"
	"github.com/runm-project/runm/internal/testbed"
)

const (
	hereIP, thereIP = "10.99.0.1", "10.99.0.2"
	agentAddr       = thereIP + ":7000"

	mib = 1 << 20
)

var (
	local                 *Agent
	hereAgent, thereAgent *rpc.Client

	withRDMA = []string{"--rdma", "rxe0"}
)

func TestMain(m *testing.M) {
	if os.Getenv("RUNM_TEST_AGENT") != "" {
		if err := serveOnce(); err != nil {
			log.Fatal(err)
		}
		return
	}
	if err := connect(); err != nil {
		log.Fatal(err)
	}
	defer thereAgent.Close()
	m.Run()
}

func register(ip string) (err error) {
	if local, err = newAgent(ip); err != nil {
		return err
	}
	return rpc.Register(local)
}

func serveOnce() error {
	if err := register(thereIP); err != nil {
		return err
	}
	l, err := net.Listen("tcp", agentAddr)
	if err != nil {
		return err
	}
	conn, err := l.Accept()
	if err == nil {
		rpc.ServeConn(conn)
	}
	return err
}

func connect() error {
	if err := register(hereIP); err != nil {
		return err
	}
	client, server := net.Pipe()
	go rpc.ServeConn(server)
	hereAgent = rpc.NewClient(client)
	return testbed.Await(func() (err error) {
		thereAgent, err = rpc.Dial("tcp", agentAddr)
		return err
	})
}

// A machine is one of the guests, with a daemon that ends with the test.
type machine struct {
	agent *rpc.Client
	t     *testing.T
}

func here(t *testing.T, flags ...string) machine  { return start(t, hereAgent, flags) }
func there(t *testing.T, flags ...string) machine { return start(t, thereAgent, flags) }

func start(t *testing.T, agent *rpc.Client, flags []string) machine {
	t.Helper()
	m := machine{agent, t}
	t.Cleanup(func() {
		if t.Failed() {
			t.Logf("a daemon said:\n%s", m.Log())
		}
		call[None](m, "Reset", None{})
	})
	call[None](m, "StartDaemon", flags)
	return m
}

func call[Reply any](m machine, method string, request any) (reply Reply) {
	m.t.Helper()
	must(m.t, m.agent.Call("Agent."+method, request, &reply))
	return reply
}

func (m machine) Log() string                  { return call[string](m, "Log", None{}) }
func (m machine) Kill()                        { m.t.Helper(); call[None](m, "KillDaemon", None{}) }
func (m machine) Signal(signal syscall.Signal) { call[None](m, "SignalDaemon", signal) }
func (m machine) Shell(script string) string   { m.t.Helper(); return call[string](m, "Shell", script) }

func (m machine) Runm(args ...string) string {
	m.t.Helper()
	r := call[testbed.Result](m, "Runm", args)
	if r.Code != 0 {
		m.t.Fatalf("runm %q: exit code %d\n%s%s", args, r.Code, r.Stdout, r.Stderr)
	}
	return strings.TrimSpace(r.Stdout)
}

func (m machine) Inspect(ref string) (seed control.SeedInfo) {
	m.t.Helper()
	must(m.t, json.Unmarshal([]byte(m.Runm("seed", "inspect", ref)), &seed))
	return seed
}

// Holds returns how many of the module's objects of a kind the daemon has open.
func (m machine) Holds(kind string) int {
	m.t.Helper()
	fds := m.Shell(fmt.Sprintf("ls -l /proc/%d/fd/ || true", call[int](m, "DaemonPid", None{})))
	return strings.Count(fds, "mitosis-"+kind)
}

type container struct {
	machine
	ID string
}

func heap(size int) []string { return []string{"/app/heap", strconv.Itoa(size / mib)} }

// Warm runs a program until it is ready.
func (m machine) Warm(program []string) container {
	m.t.Helper()
	c := container{m, call[string](m, "Run", RunRequest{Program: program})}
	c.Expect("ready")
	return c
}

func (m machine) Fork(ref string, flags ...string) container {
	m.t.Helper()
	return container{m, call[string](m, "Run", RunRequest{Program: []string{"true"}, Flags: append(flags, "--fork-from", ref)})}
}

func (c container) Prepare() string {
	c.t.Helper()
	return c.Runm("checkpoint", "--remote-prepare", c.ID)
}

func (c container) Send(line string) { c.t.Helper(); call[None](c.machine, "Send", Line{c.ID, line}) }

func (c container) Expect(want string) {
	c.t.Helper()
	if got := call[string](c.machine, "ReadLine", c.ID); got != want {
		c.t.Fatalf("%s said %q, want %q", c.ID, got, want)
	}
}

// Do sends each command, and expects "ok".
func (c container) Do(commands ...string) {
	c.t.Helper()
	for _, command := range commands {
		c.Send(command)
		c.Expect("ok")
	}
}

type state struct {
	Pid  int
	Fork struct{ Engine, Transport string }
}

func (c container) State() (s state) {
	c.t.Helper()
	must(c.t, json.Unmarshal([]byte(c.Runm("state", c.ID)), &s))
	return s
}

func (c container) Uses(engine, transport string) {
	c.t.Helper()
	if f := c.State().Fork; f.Engine != engine || f.Transport != transport {
		c.t.Fatalf("%s uses %+v, want %s and %s", c.ID, f, engine, transport)
	}
}

// ExpectKilled requires that it said nothing more, and that the reason has the phrase.
func (c container) ExpectKilled(phrase string) {
	c.t.Helper()
	if r := call[testbed.Result](c.machine, "Wait", c.ID); r.Code != 137 || r.Stdout != "" || !strings.Contains(r.Stderr, phrase) {
		c.t.Fatalf("%s ended with %+v, want it killed for %q", c.ID, r, phrase)
	}
}

func eventually(t *testing.T, what string, happened func() bool) {
	t.Helper()
	must(t, testbed.Await(func() error {
		if !happened() {
			return fmt.Errorf("still waiting until %s", what)
		}
		return nil
	}))
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
