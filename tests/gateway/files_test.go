package gateway

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/text/encoding/unicode"
)

// fromWindows returns text as PowerShell's > writes it.
func fromWindows(text string) string {
	saved, _ := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(strings.ReplaceAll(text+"\n", "\n", "\r\n"))
	return saved
}

func TestFilesFromWindowsWork(t *testing.T) {
	const token = "0123456789abcdef"
	file := filepath.Join(t.TempDir(), "token")
	must(t, os.WriteFile(file, []byte(fromWindows(token)), 0o600))
	g := newGateway(t, "--token-file", file)
	g.Token = token

	f := g.deploy("steps.py", nil)
	var fn struct{ Image string }
	g.do("PUT", "/v2/fns/"+f.id, fromWindows(`{"timeout": 60}`)).OK(&fn)
	config := filepath.Join(strings.TrimPrefix(fn.Image, "bundle:"), "config.json")
	text, err := os.ReadFile(config)
	must(t, err)
	must(t, os.WriteFile(config, []byte(fromWindows(string(text))), 0o600))

	g.do("PUT", "/v2/apps/"+f.app+"/workflows/w", fromWindows("steps:\n  note: {fn: "+f.name+"}")).OK(nil)
	g.run(f, "7").Is(`{"of": 7}`)
}

func TestDefinitionsPastALimitAreRefusedByItsName(t *testing.T) {
	g := newGateway(t)
	f := g.deploy("steps.py", nil)
	g.define(f, strings.Repeat("#", 256<<10+1)).Fails(413, "262144 bytes")
	g.define(f, strings.Repeat("a:\n", 80_000)).Fails(400, "more than 10000")
	g.do("POST", "/v2/apps", strings.Repeat("[", 200_000)).Fails(400, "max depth")
}
