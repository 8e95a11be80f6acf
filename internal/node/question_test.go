package node

import (
	"bytes"
	"encoding/json"
	"strings"
	"testing"
	"time"
)

func FuzzQuestion(f *testing.F) {
	const prepare = `{"op":"prepare"}`
	for line, good := range map[string]bool{
		prepare: true, prepare + "\r\n": true, prepare + "\nmore": true, `{"new":[1], "op": "prepare"}`: true,
		prepare + strings.Repeat(" ", maxQuestion-len(prepare)):   true,
		prepare + strings.Repeat(" ", maxQuestion-len(prepare)+1): false,
		"": false, "\n" + prepare: false, prepare + prepare: false, `{"op":"stop"}`: false, `{"op":1}`: false, "null": false,
		strings.Repeat("[", maxQuestion): false,
	} {
		if err := readQuestion(strings.NewReader(line)); good != (err == nil) {
			f.Errorf("%.40q: %v", line, err)
		}
		f.Add([]byte(line))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		stream := bytes.NewReader(data)
		err := readQuestion(stream)
		if read := len(data) - stream.Len(); read > maxQuestion+1 {
			t.Errorf("%d bytes were read", read)
		}
		line, _, _ := bytes.Cut(data, []byte("\n"))
		if err == nil && (len(line) > maxQuestion || !json.Valid(line)) {
			t.Errorf("%q was taken", line)
		}
		if err != nil && !strings.HasSuffix(err.Error(), prepare) {
			t.Errorf("%q does not say what to send", err)
		}
	})
}

func TestForkSocketSlowsDownAfterABurst(t *testing.T) {
	var p pace
	now := time.Now()
	for range 2 {
		taken := 0
		for end := now.Add(10 * questionInterval); !now.After(end); taken++ {
			now = now.Add(p.next(now))
		}
		if taken != questionBurst+10 {
			t.Errorf("it took %d questions in ten intervals", taken)
		}
		now = now.Add(time.Hour) // A rest earns one burst, and no more.
	}
}
