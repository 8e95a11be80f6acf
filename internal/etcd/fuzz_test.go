package etcd

import (
	"net"
	"testing"
)

// What is accepted is a scheme, a host and a port, and nothing else.
func FuzzURL(f *testing.F) {
	for _, text := range []string{"http://a:1", "https://[::1]:2379/", "http://user:secret@a:1", "a:1", "http://]:2"} {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		u, err := parseURL(text)
		if err != nil {
			return
		}
		_, _, splitErr := net.SplitHostPort(u.Host)
		if again, err := parseURL(u.String()); splitErr != nil || err != nil || *again != *u {
			t.Errorf("%q gave %v: %v, %v", text, u, splitErr, err)
		}
	})
}
