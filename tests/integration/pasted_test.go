package integration

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/opencontainers/runtime-spec/specs-go"
	"golang.org/x/text/encoding/unicode"

	"github.com/runm-project/runm/libmitosis"
)

func pasted(word string) string { return "\ufeff " + word + "\u00a0\r\n" }

func TestPastedRefsAndNamesWork(t *testing.T) {
	node, b := newNode(t), pythonBundle(t, "holder.py")
	parent := node.Warm(b)
	parent.Evaluates("x := 7")
	ref := node.Prepare(parent.ID, "--name", pasted("web"), "--scope", pasted("shop"))
	node.Runm("seed", "inspect", "--scope", "shop", "web").OK()

	library := libmitosis.Node{Dir: node.Dir, Scope: pasted("shop")}
	for _, word := range []string{pasted(ref), pasted("web")} {
		node.Fork(word, b, "--scope", pasted("shop")).Answers("x", "7")
		node.Runm("fork", "--scope", pasted("shop"), word).OK()
		must(t, library.Renew(t.Context(), word))

		annotated := pythonBundle(t, "holder.py").Edit(func(s *specs.Spec) { s.Annotations = map[string]string{"fork-from": word} })
		child := node.Run(annotated, "--scope", "shop")
		child.Answers("x", "7")
		if _, key, _ := strings.Cut(ref, "/"); strings.Contains(node.Runm("state", child.ID).OK(), key) {
			t.Error("the state has the key")
		}
	}
}

// fromWindows writes a file as PowerShell's > does.
func fromWindows(t *testing.T, path, text string) string {
	t.Helper()
	data, err := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(strings.ReplaceAll(text+"\n", "\n", "\r\n"))
	must(t, err)
	must(t, os.WriteFile(path, []byte(data), 0o600))
	return path
}

func TestFilesFromWindowsWork(t *testing.T) {
	node, b, file := newNode(t), pythonBundle(t, "holder.py"), filepath.Join(t.TempDir(), "file.json")
	config := filepath.Join(b.Dir, "config.json")
	fromWindows(t, config, readFile(t, config))
	parent := node.Warm(b)
	node.Runm("fork", "--bundle", b.Dir, node.Prepare(parent.ID)).OK()

	node.Runm("exec", "--process", fromWindows(t, file, `{"cwd": "/", "args": ["/usr/bin/echo", "é😀"]}`), parent.ID).Lists("é😀\n")
	node.Runm("update", "--resources", fromWindows(t, file, `{"pids": {"limit": 77}}`), parent.ID).OK()
	node.Runm("events", "--stats", parent.ID).Lists(`"limit":77`)
}
