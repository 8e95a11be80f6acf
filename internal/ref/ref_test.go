package ref

import (
	"bytes"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"path/filepath"
	"strings"
	"testing"
)

func TestRefRoundTrip(t *testing.T) {
	cluster := NewClusterKey()
	for _, addr := range []string{"", "10.0.0.1:7000", "node-a.example:1", "[fd00::1]:7000", "[fe80::1%eth0]:65535", "[::]:80"} {
		r := New(cluster, addr)
		word := r.Secret()
		if strings.ContainsAny(word, " ,'\"=[]") || !Is(word) {
			t.Errorf("%q is not one plain word", word)
		}
		got, err := Parse(" " + word + "\r\n")
		if err != nil || got != r {
			t.Fatalf("Parse(%q) = %v, %v", word, got, err)
		}
		if err := got.Verify(cluster); err != nil {
			t.Error(err)
		}
		if Redact(word) != r.String() {
			t.Errorf("Redact gave %q, want %q", Redact(word), r)
		}
	}
}

// Refs and key files outlive releases, so their formats must not drift.
func TestKnownRef(t *testing.T) {
	cluster, err := parseClusterKey([]byte("runm-cluster-key-1:" + strings.Repeat("01", 32)))
	if err != nil {
		t.Fatal(err)
	}
	r, err := Parse("runm1:" + strings.Repeat("02", 16) + ":4f74c5634b6ed6785271b25a435e2372@fd00::1:7000/" + strings.Repeat("03", 32))
	if err != nil || r.Addr != "[fd00::1]:7000" {
		t.Fatalf("got address %q, %v", r.Addr, err)
	}
	if err := r.Verify(cluster); err != nil {
		t.Error(err)
	}
}

func TestSignatureCoversAllButTheKey(t *testing.T) {
	cluster := NewClusterKey()
	r := New(cluster, "10.0.0.1:7000")
	otherID, otherAddr, otherKey := r, r, r
	otherID.ID[0]++
	otherAddr.Addr = "10.0.0.2:7000"
	otherKey.Key[0]++

	for what, err := range map[string]error{
		"id":      otherID.Verify(cluster),
		"address": otherAddr.Verify(cluster),
		"cluster": r.Verify(NewClusterKey()),
	} {
		if !errors.Is(err, ErrForeign) {
			t.Errorf("another %s: got %v", what, err)
		}
	}
	if err := otherKey.Verify(cluster); err != nil {
		t.Errorf("another key: got %v", err)
	}
	if r.Key.Equal(otherKey.Key) || !r.Key.Equal(otherID.Key) {
		t.Error("Equal is wrong")
	}
}

func TestParseNamesTheCause(t *testing.T) {
	r := New(NewClusterKey(), "host:7000")
	word := r.Secret()
	for input, want := range map[string]string{
		"web":                                   "does not begin with",
		"runm2" + word[5:]:                      "version 2",
		r.String():                              "key is missing",
		word[:len(word)-1]:                      "key has 63 characters",
		word[:len(word)-1] + "A":                "other than 0-9",
		word[:20]:                               "id has 14 characters",
		word[:50]:                               "signature has",
		strings.Replace(word, ":7000/", "/", 1): "address",
	} {
		_, err := Parse(input)
		if !errors.Is(err, ErrMalformed) || !strings.Contains(err.Error(), want) {
			t.Errorf("Parse(%q) = %v, want %q", input, err, want)
		}
	}
}

// leaks reports whether text has any six bytes of key, in a form that Go prints.
func leaks(text string, key Key) bool {
	for i := range len(key) - 5 {
		part := key[i : i+6]
		if strings.Contains(strings.ToLower(text), hex.EncodeToString(part)) ||
			strings.Contains(strings.ReplaceAll(text, ",", " "), strings.Trim(fmt.Sprintf("%d", part), "[]")) ||
			strings.Contains(text, string(part)) {
			return true
		}
	}
	return false
}

func TestSecretsAreNeverPrinted(t *testing.T) {
	cluster := NewClusterKey()
	r := New(cluster, "host:7000")
	if !leaks(r.Secret(), r.Key) || !leaks(fmt.Sprint([32]byte(r.Key)), r.Key) {
		t.Fatal("a leak would go unseen")
	}
	var out bytes.Buffer
	for _, v := range []any{r, &r, r.Key, &r.Key, []Ref{r}, struct{ K Key }{r.Key}, cluster, *cluster, struct{ k ClusterKey }{*cluster}} {
		for _, verb := range []string{"%v", "%+v", "%#v", "%q", "%x", "%X", "%d", "%.99s"} {
			fmt.Fprintf(&out, verb+"\n", v)
		}
		slog.New(slog.NewTextHandler(&out, nil)).Info("", "v", v)
		slog.New(slog.NewJSONHandler(&out, nil)).Info("", "v", v)
		if err := json.NewEncoder(&out).Encode(v); err != nil {
			t.Fatal(err)
		}
	}
	if leaks(out.String(), r.Key) || leaks(out.String(), cluster.secrets()[0]) {
		t.Errorf("a key is in:\n%s", &out)
	}
}

func TestDamagedRefsKeepTheirSecret(t *testing.T) {
	for _, addr := range []string{"", "host:7000"} {
		r := New(NewClusterKey(), addr)
		word := r.Secret()
		for i := range len(word) {
			for _, damaged := range []string{word[:i], word[:i] + word[i+1:], word[:i] + "\n" + word[i:], word[:i] + "/" + word[i:], word[min(i, len(word)-64):]} {
				_, err := Parse(damaged)
				if text := fmt.Sprint(Redact(damaged), err, CheckName(damaged)); leaks(text, r.Key) || strings.Contains(text, "\n") {
					t.Fatalf("%q was printed as %q", damaged, text)
				}
			}
		}
	}
}

func TestCheckName(t *testing.T) {
	for _, name := range []string{"web", "k8s.io", "A_b-9", "runm1", "build-0123456789abcdef", strings.Repeat("n", 128)} {
		if err := CheckName(name); err != nil || Is(name) || Redact(name) != name {
			t.Errorf("%q is not taken as a name: %v", name, err)
		}
	}
	for _, name := range []string{"", ".", "..", "a/b", "a b", "né", strings.Repeat("n", 129), New(NewClusterKey(), "").Secret()} {
		if CheckName(name) == nil {
			t.Errorf("%q is taken as a name", name)
		}
	}
}

func FuzzParse(f *testing.F) {
	for _, addr := range []string{"", "host:1", "[::1]:7000"} {
		f.Add(New(NewClusterKey(), addr).Secret())
	}
	f.Add("web-1.2")
	f.Fuzz(func(t *testing.T, word string) {
		if safe := Redact(word); strings.ContainsFunc(safe, func(c rune) bool { return c < ' ' || c > '~' }) {
			t.Errorf("Redact gave %q", safe)
		}
		if CheckName(word) == nil && (Is(word) || !filepath.IsLocal(word) || filepath.Base(word) != word) {
			t.Errorf("%q passes for a name", word)
		}
		r, err := Parse(word)
		if again, _ := Parse("\ufeff " + word + "\u200b\r\n"); again != r {
			t.Errorf("%q is another ref when it is pasted", word)
		}
		if err == nil && strings.Contains(RedactAll("a "+word), "/") {
			t.Errorf("%q keeps its key in a text", word)
		}
		if err != nil && !errors.Is(err, ErrMalformed) {
			t.Errorf("got %v", err)
		}
		if err == nil && r.Secret() != Trim(word) {
			t.Errorf("%q is another spelling of %q", word, r.Secret())
		}
	})
}
