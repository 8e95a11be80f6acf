package integration

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"slices"
	"strings"
	"testing"

	"github.com/opencontainers/runtime-spec/specs-go"

	"github.com/runm-project/runm/internal/testbed"
)

// A scene is a node with a parent, where one command is run again and again, with a
// fault at one step after another.
type scene struct {
	*testing.T
	act
	// The command runs on node. origin has the parent, and may be the same.
	origin, node *node
	disk         testbed.Disk
	bundle       *bundle
	parent       *container
	ref          string
	before       testbed.Census

	id      string // for the child
	command *process
	daemon  int      // its pid, if the command is to lose it
	struck  []string // since the last census
}

// An act is a command, and what it must have done if it says that it has.
type act struct {
	name   string
	way    string
	remote bool
	// fresh is set if each fault needs a seed that the node has not forked from.
	fresh bool
	// rehearsals are how often it runs before each fault.
	rehearsals int
	args       func(*scene) []string
	judge      func(s *scene, said []string, succeeded bool)
}

var (
	prepareAct = act{name: "prepare", judge: (*scene).judgeSeed, args: func(s *scene) []string {
		return []string{"checkpoint", "--remote-prepare", s.parent.ID}
	}}
	runAct          = act{name: "run", judge: (*scene).judgeChild, args: (*scene).runArgs}
	libcontainerAct = act{name: "libcontainer", way: "libcontainer", judge: (*scene).judgeChild, args: (*scene).runArgs}
	remoteAct       = act{name: "remote", remote: true, fresh: true, judge: (*scene).judgeChild, args: (*scene).runArgs}
	forkAct         = act{name: "fork", fresh: true, judge: (*scene).judgeChild, args: func(s *scene) []string { return []string{"fork", s.ref} }}
	spareAct        = act{name: "spare", rehearsals: 2, judge: (*scene).judgeChild, args: forkAct.args}
	coldAct         = act{name: "cold", judge: (*scene).judgeCold, args: func(s *scene) []string { return []string{"run", "--bundle", s.bundle.Dir, s.id} }}
)

func (s *scene) runArgs() []string {
	return []string{"run", "--bundle", s.bundle.Dir, "--fork-from", s.ref, s.id}
}

// These say whose steps are counted.
func ofRunm(s *scene) testbed.Trap   { return testbed.Trap{Pids: []int{s.command.Pid()}} }
func ofDaemon(s *scene) testbed.Trap { return testbed.Trap{Pids: []int{s.node.DaemonPid()}} }
func ofStubs(s *scene) testbed.Trap {
	return testbed.Trap{Pids: []int{s.command.Pid(), s.node.DaemonPid()}, Offspring: true}
}

func ofErrands(s *scene) testbed.Trap {
	s.daemon = s.node.DaemonPid()
	return testbed.Trap{Pids: []int{s.daemon}, Offspring: true}
}

// A mishap is a fault, and the steps at which it may strike.
type mishap struct {
	name   string
	whose  func(*scene) testbed.Trap
	steps  testbed.Steps
	strike func(*scene) testbed.Strike
	acts   []act
}

func kill(*scene) testbed.Strike          { return testbed.Kill }
func noDescriptors(*scene) testbed.Strike { return testbed.NoDescriptors }
func noBlocks(s *scene) testbed.Strike    { return s.disk.NoBlocks }
func noInodes(s *scene) testbed.Strike    { return s.disk.NoInodes }

func killRunm(s *scene) testbed.Strike {
	return func(int) (func() error, error) {
		_ = s.command.Signal(os.Kill) // It may have ended.
		return nil, nil
	}
}

func killDaemon(s *scene) testbed.Strike {
	return func(int) (func() error, error) { return testbed.Kill(s.daemon) }
}

func shortOf(controller string) func(*scene) testbed.Strike {
	return func(s *scene) testbed.Strike {
		shortage, err := testbed.NewShortage(controller)
		must(s.T, err)
		s.Cleanup(func() { must(s.T, shortage.Close()) })
		return shortage.Strike
	}
}

func TestCrashAtAnyStepLeavesNothing(t *testing.T) {
	sweep(t,
		mishap{"runm", ofRunm, testbed.Changes, kill, []act{libcontainerAct, runAct, prepareAct, forkAct, coldAct}},
		mishap{"caller", ofDaemon, testbed.Changes, killRunm, []act{runAct, prepareAct, forkAct, spareAct}},
		mishap{"daemon", ofDaemon, testbed.Changes, kill, []act{prepareAct, runAct, remoteAct}},
		mishap{"errand", ofErrands, testbed.Changes, killDaemon, []act{prepareAct}},
		mishap{"builder", ofDaemon, testbed.Changes, kill, []act{forkAct, spareAct}},
		mishap{"stub", ofStubs, testbed.Changes, kill, []act{runAct, libcontainerAct, forkAct}},
	)
}

func TestShortageAtAnyStepLeavesNothing(t *testing.T) {
	sweep(t,
		mishap{"descriptors of runm", ofRunm, testbed.Descriptors, noDescriptors, []act{runAct, libcontainerAct}},
		mishap{"descriptors of daemon", ofDaemon, testbed.Descriptors, noDescriptors, []act{spareAct, prepareAct, runAct, forkAct}},
		mishap{"pids of runm", ofRunm, testbed.Tasks, shortOf("pids"), []act{runAct, libcontainerAct}},
		mishap{"pids of daemon", ofDaemon, testbed.Tasks, shortOf("pids"), []act{forkAct, prepareAct}},
		mishap{"memory of runm", ofRunm, testbed.Writes, shortOf("memory"), []act{runAct}},
		mishap{"memory of daemon", ofDaemon, testbed.Writes, shortOf("memory"), []act{prepareAct, forkAct}},
		mishap{"blocks of runm", ofRunm, testbed.Writes, noBlocks, []act{runAct, libcontainerAct}},
		mishap{"blocks of daemon", ofDaemon, testbed.Writes, noBlocks, []act{forkAct, spareAct}},
		mishap{"inodes of runm", ofRunm, testbed.Writes, noInodes, []act{runAct, libcontainerAct}},
		mishap{"inodes of daemon", ofDaemon, testbed.Writes, noInodes, []act{spareAct, forkAct}},
	)
}

// The limits are those of the child's bundle, from none to plenty.
func TestChildShortOfAnythingLeavesNothing(t *testing.T) {
	limits := map[string]func(*specs.Spec, int64){
		"memory": func(s *specs.Spec, n int64) {
			s.Linux.Resources.Memory = &specs.LinuxMemory{Limit: new(n * n * 128 << 10)}
		},
		"pids": func(s *specs.Spec, n int64) { s.Linux.Resources.Pids = &specs.LinuxPids{Limit: &n} },
		"descriptors": func(s *specs.Spec, n int64) {
			s.Process.Rlimits = []specs.POSIXRlimit{{Type: "RLIMIT_NOFILE", Soft: uint64(n * n), Hard: uint64(n * n)}}
		},
		"disk": func(s *specs.Spec, n int64) {
			tmp := &s.Mounts[slices.IndexFunc(s.Mounts, func(m specs.Mount) bool { return m.Destination == "/tmp" })]
			tmp.Options = append(tmp.Options, fmt.Sprint("size=", n*128<<10))
		},
	}
	s := newScene(t, forkAct)
	s.takeCensus()
	s.prepare()
	for name, limit := range limits {
		var codes []int
		for _, n := range []int64{1, 2, 3, 16} {
			b := newBundle(t, "/app/bystander").Edit(func(spec *specs.Spec) { limit(spec, n) })
			for _, args := range [][]string{{"fork", "--bundle", b.Dir, s.ref}, {"run", "--bundle", b.Dir, "--fork-from", s.ref, newID()}} {
				r := s.node.Runm(args...)
				s.struck, codes = append(s.struck, fmt.Sprintf("%s %d: %+v", name, n, r.Result)), append(codes, r.Code)
				s.judgeChild(strings.Fields(r.Stdout), r.Code == 0)
			}
		}
		if codes[0] == 0 || codes[len(codes)-1] != 0 {
			t.Fatalf("as its %s grew, the exit codes were %v", name, codes)
		}
	}
	s.parent.Do("check")
	s.recovers()
}

// sweep takes only a sample of the first act of each, unless it is asked for more.
func sweep(t *testing.T, mishaps ...mishap) {
	for _, m := range mishaps {
		if os.Getenv("RUNM_TEST_STEPS") == "" {
			m.acts = m.acts[:1]
		}
		for _, a := range m.acts {
			t.Run(m.name+"/"+a.name, func(t *testing.T) {
				s := newScene(t, a)
				strike := m.strike(s)
				s.takeCensus()
				s.prepare()
				total, struck := s.round(m, 0, nil).Steps, 0
				steps, err := testbed.ChooseSteps(total)
				must(t, err)
				for batch := range slices.Chunk(steps, 16) {
					for _, step := range batch {
						if s.round(m, step, strike).Pid != 0 {
							struck++
						}
					}
					s.recovers()
				}
				// Go starts a thread only if it has none to spare.
				if t.Logf("struck at %d of %d steps", struck, total); struck == 0 && m.steps != testbed.Tasks {
					t.Error("no fault struck")
				}
			})
		}
	}
}

func newScene(t *testing.T, a act) *scene {
	s := &scene{T: t, act: a, bundle: newBundle(t, "/app/bystander").Edit(goes(a.way))}
	t.Cleanup(func() {
		if t.Failed() {
			t.Logf("the last faults struck at:\n%s", strings.Join(s.struck, "\n"))
		}
		must(t, s.disk.Close())
	})
	s.node = newBareNode(t)
	var err error
	s.disk, err = s.node.NewDisk()
	must(t, err)
	s.node.flags = []string{"--pool-size", "2"}
	s.node.StartDaemon()
	if s.origin = s.node; a.remote {
		s.origin = newNode(t)
	}
	s.parent = s.origin.Warm(s.bundle)
	return s
}

// takeCensus does so with no seeds, once the node has done all that it is to do.
func (s *scene) takeCensus() {
	s.prepare()
	for range 1 + spareAct.rehearsals {
		s.succeeds()
	}
	s.reclaim()
	var err error
	s.before, err = testbed.IdleCensus(s.node.Root, s.node.Dir)
	must(s.T, err)
}

// recovers requires that the command works again, and that nothing is left.
func (s *scene) recovers() {
	s.succeeds()
	s.reclaim()
	must(s.T, s.before.AwaitNoMore(s.node.Root, s.node.Dir))
	s.struck = nil
	s.prepare()
}

func (s *scene) prepare() {
	s.ref = s.origin.Prepare(s.parent.ID)
	s.origin.AwaitDrained(s.ref)
}

// reclaim also ends the seeds whose refs were lost with their callers.
func (s *scene) reclaim() {
	s.node.Runm("seed", "reclaim", s.ref).OK() // A node with a copy would be slow to hear of it.
	for _, seed := range s.origin.LocalSeeds() {
		s.origin.Runm("seed", "reclaim", seed.ID) // It may be going already.
	}
	s.origin.AwaitNoSeeds()
	s.node.AwaitNoSeeds()
}

func (s *scene) succeeds() {
	s.start()
	s.release()
	s.command.ExpectExit(0)
	s.judge(s, s.command.Rest(), true)
}

// start starts the command, which waits to be released.
func (s *scene) start() {
	s.id = newID()
	runm := s.node.Command(s.args(s)...)
	s.command = startCommand(s.T, s.node, exec.Command("sh", append([]string{"-c", `read -r line && exec "$@"`, "sh"}, runm.Args...)...))
}

func (s *scene) release() {
	_ = s.command.Process.Send("") // It may have been struck already.
	s.command.CloseStdin()
}

// round runs the command with a fault at one step, and clears up as a user would.
func (s *scene) round(m mishap, step int, strike testbed.Strike) testbed.Catch {
	if s.fresh {
		s.reclaim()
		s.prepare()
	}
	for range s.rehearsals {
		s.succeeds()
	}
	s.start()
	defer s.command.Close()
	trap := m.whose(s)
	trap.Steps, trap.At = m.steps, step
	closeTrap, err := trap.Set(strike)
	must(s.T, err)
	s.release()
	code, hung := s.command.Process.Wait()
	catch, err := closeTrap()
	s.struck = append(s.struck, fmt.Sprintf("step %d, %s: exit code %d: %.300q", step, catch.Call, code, s.command.Stderr()))
	must(s.T, errors.Join(hung, err))

	s.parent.Do("check")
	if !s.node.DaemonAnswers() {
		s.node.StartDaemon()
	}
	s.node.Forget() // It may be a stand-in.
	if s.args(s)[0] == "run" {
		s.node.Runm("delete", "--force", s.id).OK()
	}
	if code != 0 && catch.Pid == 0 {
		s.Fatal("the command failed with no fault")
	}
	s.judge(s, s.command.Rest(), code == 0)
	return catch
}

// judgeChild requires that the child was right, if it ran at all, and ran once.
func (s *scene) judgeChild(said []string, succeeded bool) {
	if !slices.Equal(said, []string{"ok"}) && (succeeded || len(said) > 0) {
		s.Fatalf("the child said %q", said)
	}
}

func (s *scene) judgeCold(said []string, succeeded bool) {
	s.judgeChild(slices.DeleteFunc(said, func(line string) bool { return line == "ready" }), succeeded)
}

// judgeSeed requires that a ref which was printed is that of a good seed.
func (s *scene) judgeSeed(said []string, succeeded bool) {
	if len(said) == 0 && !succeeded {
		return
	}
	s.judgeChild([]string{s.node.Runm("fork", strings.Join(said, "")).OK()}, true)
}
