package registry

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/runm-project/runm/internal/testbed"
)

func writeFile(t *testing.T, text string) string {
	file := filepath.Join(t.TempDir(), "file")
	check(t, os.WriteFile(file, []byte(text), 0o600))
	return file
}

func TestAPasswordFromWindows(t *testing.T) {
	c := configFor(t, secure)
	password, err := os.ReadFile(c.PasswordFile)
	check(t, err)
	c.PasswordFile = writeFile(t, "\ufeff"+strings.TrimSpace(string(password))+"\r\n")
	publish(t, openWith(t, c, testTiming()), web("a"))
}

func TestOpenNamesTheMistake(t *testing.T) {
	wrong := writeFile(t, "hunter2")
	at := func(urls ...string) func(*Config) { return func(c *Config) { c.Endpoints = urls } }
	for want, spoil := range map[string]func(*Config){
		"has no URL":           at(),
		"invalid etcd URL":     at("127.0.0.1:2379"),
		"has credentials":      at("https://runm:hunter2@127.0.0.1:2379"),
		"mix":                  at(secure.Endpoints[0], plain.Endpoints[0]),
		"would go unused":      at(plain.Endpoints...),
		"does not speak TLS":   at(strings.Replace(plain.Endpoints[0], "http", "https", 1)),
		"speaks TLS":           func(c *Config) { *c = Config{Log: c.Log, Endpoints: []string{"http" + c.Endpoints[0][5:]}} },
		"cannot trust":         func(c *Config) { c.CAFile = "" },
		"holds no certificate": func(c *Config) { c.CAFile = wrong },
		"refused this node":    func(c *Config) { c.CertFile, c.KeyFile = "", "" },
		"both --etcd-cert":     func(c *Config) { c.KeyFile = "" },
		"refused the password": func(c *Config) { c.PasswordFile = wrong },
		"no such file":         func(c *Config) { c.PasswordFile = "hunter2" },
		"--etcd-user":          func(c *Config) { c.User, c.PasswordFile = "", "" },
		"readwrite /other/v1/": func(c *Config) { c.Prefix = "/other" },
	} {
		t.Run(want, func(t *testing.T) {
			t.Parallel()
			c, hasty := configFor(t, secure), testTiming()
			hasty.open = testbed.Scale(time.Second)
			spoil(&c)
			r, err := open(t.Context(), c, hasty)
			if err == nil {
				r.Close()
				t.Fatal("it opened")
			}
			if !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "hunter2") {
				t.Fatal(err)
			}
		})
	}
}
