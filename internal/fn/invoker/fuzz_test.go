package invoker

import (
	"io"
	"strings"
	"testing"

	"github.com/runm-project/runm/internal/testbed/cost"
)

// endless repeats a text for ever.
type endless string

func (e endless) Read(p []byte) (int, error) { return copy(p, e), nil }

// A function may answer anything, and never stop.
func FuzzResponse(f *testing.F) {
	const ok = "HTTP/1.1 200 OK\r\n"
	f.Add(ok+"Content-Length: 2\r\n\r\n{}", "x")
	f.Add(ok+"Content-Length: 99999999999\r\n\r\n", "x")
	f.Add(ok+"Transfer-Encoding: chunked\r\n\r\n", "1\r\nx\r\n")
	f.Add(ok, "A: b\r\n")
	f.Fuzz(func(t *testing.T, start, rest string) {
		const maxBody = 1000
		rest = strings.Repeat(rest[:min(len(rest), 60)]+"\n"[min(len(rest), 1):], 64)
		cost.AtMost(t, 64*maxOverhead, func() {
			if _, body, _ := readResponse(io.MultiReader(strings.NewReader(start), endless(rest)), maxBody); len(body) > maxBody+1 {
				t.Errorf("it read %d bytes", len(body))
			}
		})
	})
}
