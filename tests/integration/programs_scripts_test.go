package integration

import (
	"crypto/sha256"
	"fmt"
	"testing"
)

func TestProgramPython(t *testing.T) {
	origin, target := newNode(t), newNode(t)
	b := pythonBundle(t, "workers.py").LikeDocker().Edit(withEnv("OPENBLAS_NUM_THREADS=2"))
	parent := origin.Warm(b)
	children := target.ForkSeveral(origin.Prepare(parent.ID), b)
	for _, child := range children {
		child.Do("settle")
	}
	parent.Do("settle")

	for i, child := range children {
		question := fmt.Sprint("compute ", 100+i)
		child.Answers(question, parent.Ask(question))
	}
	for _, s := range append(children, origin.Serve(parent)) {
		if s.Finish(); s.Stderr() != "" {
			t.Errorf("%s logged errors", s.ID)
		}
	}
}

func TestProgramShellPipeline(t *testing.T) {
	const lines = 1_000_000
	sum := sha256.New()
	for i := range lines {
		fmt.Fprintln(sum, i+1)
	}
	want := fmt.Sprintf("%x  -", sum.Sum(nil))

	origin, target := newNode(t), newNode(t)
	b := newBundle(t, "bash", "/app/pipeline.sh", fmt.Sprint(lines)).LikeDocker()
	parent := origin.Warm(b)
	dammed := origin.Prepare(parent.ID)
	parent.Answers("open", "flowing")
	flowing := origin.Prepare(parent.ID)

	all := append(target.ForkSeveral(flowing, b), origin.Serve(parent))
	for _, child := range target.ForkSeveral(dammed, b) {
		child.Answers("open", "flowing")
		all = append(all, child)
	}
	for _, s := range all {
		s.Answers("end", want)
		s.ExpectExit(0)
	}
}
