package testbed

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"
)

// A Trap holds processes that know nothing of it at one of their steps, for a fault
// to strike there. Threads take their steps in no fixed order, so two runs may differ
// in which call has which number.
type Trap struct {
	Pids []int
	// Offspring counts the steps of all that those processes start, and not their own.
	// With a Name, it counts only the processes that have it.
	Offspring bool
	Name      string

	Steps Steps
	// At is the step's number, from 1. With 0 the trap only counts.
	At int
}

// A Strike is given the process that is held. If what it does lasts, it returns the
// relief. That comes when the trap is closed, or once the process has tried many more
// steps, as it does if it waits for the fault to pass.
type Strike func(pid int) (relief func() error, err error)

// Catch is what a trap has seen.
type Catch struct {
	// Steps is how many were counted.
	Steps int
	// Pid and Call are those of the step at which the fault struck, if it came to that.
	Pid  int
	Call string
}

// Set returns once the trap is in place. Its tracer is a process of its own, since a
// tracee's stops would be reported to any thread of ours that waits for it.
func (t Trap) Set(strike Strike) (closeTrap func() (Catch, error), _ error) {
	if err := requireInside(); err != nil {
		return nil, err
	}
	order, _ := json.Marshal(t) // Plain data always encodes.
	tracer := self(stageEnv+"="+stageTracer, trapEnv+"="+string(order))
	tracer.Path, tracer.Err = "/proc/self/exe", nil // After a Pivot it has no other.
	tracer.Stdin, tracer.Stdout = nil, nil
	closed, closing, err := os.Pipe()
	if err != nil {
		return nil, err
	}
	defer closed.Close()
	tracer.ExtraFiles = []*os.File{closed}
	input, inErr := tracer.StdinPipe()
	output, outErr := tracer.StdoutPipe()
	if err := errors.Join(inErr, outErr, tracer.Start()); err != nil {
		return nil, errors.Join(err, closing.Close())
	}
	reports := json.NewDecoder(output)
	var catch Catch
	if err := reports.Decode(&catch); err != nil {
		return nil, fmt.Errorf("trace %v: %w", t.Pids, errors.Join(err, closing.Close(), tracer.Wait()))
	}

	done := make(chan error, 1)
	go func() {
		var relief func() error
		err := reports.Decode(&catch)
		if err == nil && catch.Pid != 0 {
			if relief, err = strike(catch.Pid); relief != nil {
				_, _ = input.Write([]byte{0}) // Else Wait fails.
			}
			input.Close()
		}
		if err = errors.Join(err, tracer.Wait()); relief != nil {
			err = errors.Join(err, relief())
		}
		done <- err
	}()
	return func() (Catch, error) {
		closing.Close()
		err := <-done
		return catch, err
	}, nil
}

// Kill is the Strike that kills the process which is held.
func Kill(pid int) (func() error, error) {
	signalAll([]int{pid}, unix.SIGKILL)
	return nil, nil
}

// ChooseSteps returns those of so many steps that $RUNM_TEST_STEPS asks for: "all",
// N or FIRST-LAST, or 1/N for every Nth. Without it, that is four.
func ChooseSteps(total int) (steps []int, _ error) {
	first, last, stride := 1, total, 1
	var err error
	switch asked := os.Getenv("RUNM_TEST_STEPS"); {
	case asked == "all":
	case asked == "":
		stride = max(1, (total+3)/4)
		first = (stride + 1) / 2
	case strings.HasPrefix(asked, "1/"):
		stride, err = strconv.Atoi(asked[2:])
		first = 1 + rand.IntN(max(1, min(stride, total)))
	default:
		from, to, _ := strings.Cut(asked, "-")
		_, err = fmt.Sscan(from+" "+cmp.Or(to, from), &first, &last)
	}
	if err != nil || stride < 1 {
		return nil, errors.New("RUNM_TEST_STEPS must be all, N, FIRST-LAST or 1/N")
	}
	for step := first; step <= min(last, total); step += stride {
		steps = append(steps, step)
	}
	return steps, nil
}
