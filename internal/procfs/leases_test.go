package procfs

import (
	"maps"
	"strings"
	"testing"
)

const someLocks = `1: LEASE  BREAKING  UNLCK 70 00:2a:5 0 EOF
1: -> LEASE  BREAKER   WRITE 71 <none>:0 0 EOF
1:  -> LEASE  BREAKER   READ 70 <none>:0 0 EOF
2: FLOCK  ADVISORY  WRITE 80 fe:00:9 0 EOF
2: -> FLOCK  ADVISORY  WRITE 81 fe:00:9 0 EOF
3: LEASE  ACTIVE    WRITE 70 00:2a:6 0 EOF
`

func TestWaitersAreCountedOnceAndOnlyForLeases(t *testing.T) {
	if got := parseLeaseWaiters(someLocks + someLocks); !maps.Equal(got, map[LeasedFile]int{"00:2a:5": 2, "00:2a:6": 0}) {
		t.Errorf("got %v", got)
	}
}

func FuzzLeaseWaiters(f *testing.F) {
	f.Add(someLocks)
	f.Fuzz(func(t *testing.T, text string) {
		for file, n := range parseLeaseWaiters(text) {
			if file == "" || n > strings.Count(text, "->") {
				t.Errorf("%d wait for %q", n, file)
			}
		}
	})
}
