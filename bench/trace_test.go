package main

import (
	"reflect"
	"strings"
	"testing"
	"time"
)

const traceHeader = "HashOwner,HashApp,HashFunction,Trigger,1,2,3,4,5,6,7\r\n"

func TestSpikesAreThoseThatRiseTheMost(t *testing.T) {
	got, err := readSpikes(strings.NewReader("\ufeff" + traceHeader +
		"o,a,steady,http,900,900,901,900,900,900,900\r\no,a,late,http,0,0,0,0,1,2,50\r\no,a,sharp,http,1,2,3,400,5,6,7\r\n"))
	if want := []spike{{2, 3, 400, 5, 6}, {1, 2, 50}}; err != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("got %v, %v", got, err)
	}
}

func TestBadTraceIsRefused(t *testing.T) {
	for text, phrase := range map[string]string{
		"a;b;c;d;1;2\n":                          "no minutes",
		traceHeader:                              "no calls",
		traceHeader + "o,a,f,http,1\n":           "wrong number of fields",
		traceHeader + "o,a,f,http,1,2,x,4,5,6,7": `line 2 has "x"`,
	} {
		if _, err := readSpikes(strings.NewReader(text)); err == nil || !strings.Contains(err.Error(), phrase) {
			t.Errorf("%q: got %v, want %q", text, err, phrase)
		}
	}
}

func TestArrivalsKeepTheirMinutes(t *testing.T) {
	got := make([]int, 4)
	for _, at := range (spike{1, 1, 100, 0}).arrivals(0.25, time.Second) {
		got[at/time.Second]++
	}
	if want := []int{0, 1, 25, 0}; !reflect.DeepEqual(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}
