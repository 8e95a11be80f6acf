package catalog

import (
	"strconv"
	"strings"
	"testing"
)

func TestConfigHasLimits(t *testing.T) {
	c, app := newApp(t)
	update := func(config Config) error {
		_, err := c.UpdateApp(t.Context(), app.ID, App{Config: config})
		return err
	}
	full := Config{}
	for i := range maxConfigKeys {
		full[strconv.Itoa(i)] = "v"
	}
	if err := update(full); err != nil {
		t.Fatal(err)
	}
	for _, more := range []Config{{"one": "more"}, {"0": strings.Repeat("v", maxConfigBytes)}} {
		if err := update(more); err == nil || !strings.Contains(err.Error(), "1024 keys, and 65536 bytes") {
			t.Errorf("got %v", err)
		}
	}
}
