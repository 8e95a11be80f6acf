package daemoncli

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/docker/go-units"
	"github.com/pelletier/go-toml/v2"

	"github.com/runm-project/runm/internal/daemonflag"
	"github.com/runm-project/runm/internal/node"
	"github.com/runm-project/runm/internal/registry"
	"github.com/runm-project/runm/internal/textfile"
)

const (
	fileVersion = 1
	maxFile     = 64 << 10
)

// values holds the settings that were given, by the names of their flags.
type values map[string]string

// addFile adds what a configuration file sets, and v does not.
func (v values) addFile(path string, optional bool) error {
	text, err := textfile.Read(path, maxFile)
	if optional && errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	if err != nil {
		return fmt.Errorf("read the configuration: %w", err)
	}
	found, err := parseFile(text, filepath.Dir(path))
	if err != nil {
		return fmt.Errorf("%s: %w", path, err)
	}
	maps.Copy(found, v)
	maps.Copy(v, found)
	return nil
}

// parseFile reads TOML. A relative path starts at dir.
func parseFile(text []byte, dir string) (values, error) {
	var table map[string]any
	if err := toml.Unmarshal(text, &table); err != nil {
		if bad := (*toml.DecodeError)(nil); errors.As(err, &bad) {
			line, _ := bad.Position()
			return nil, fmt.Errorf(`line %d: %w; write each setting as name = "value"`, line, textfile.Explain(err, text))
		}
		return nil, err
	}
	if version, given := table["version"]; given && fmt.Sprint(version) != strconv.Itoa(fileVersion) {
		return nil, fmt.Errorf("it has version %#v, and this runm reads version %d", version, fileVersion)
	}
	delete(table, "version")

	found, flags := make(values), daemonflag.All()
	for _, key := range slices.Sorted(maps.Keys(table)) {
		i := slices.IndexFunc(flags, func(f daemonflag.Flag) bool { return f.Name == key && key != "config" })
		if i < 0 {
			return nil, fmt.Errorf("there is no setting %q; each has the name of a flag in `runm daemon --help`", key)
		}
		var err error
		if found[key], err = textOf(table[key]); err != nil {
			return nil, fmt.Errorf("%s %w", key, err)
		}
		if strings.Contains(flags[i].Usage, "`FILE`") && found[key] != "" && !filepath.IsAbs(found[key]) {
			found[key] = filepath.Join(dir, found[key])
		}
	}
	return found, nil
}

func textOf(value any) (string, error) {
	switch value := value.(type) {
	case string, int64:
		return strings.TrimSpace(fmt.Sprint(value)), nil
	case []any:
		var words []string
		for _, element := range value {
			word, ok := element.(string)
			if !ok {
				return "", errors.New("has something other than text in its list")
			}
			words = append(words, word)
		}
		return strings.TrimSpace(strings.Join(words, ",")), nil
	}
	return "", errors.New("takes text in quotes, or a whole number")
}

// parse returns a setting, or fallback if it was not given.
func parse[T any](v values, errs *[]error, name, example string, fallback T, f func(string) (T, error)) T {
	text, given := v[name]
	if !given {
		return fallback
	}
	value, err := f(text)
	if err != nil {
		*errs = append(*errs, fmt.Errorf("--%s takes %s, not %q", name, example, text))
	}
	return value
}

func positive[T ~int64](f func(string) (T, error)) func(string) (T, error) {
	return func(text string) (T, error) {
		value, err := f(text)
		if value <= 0 {
			err = strconv.ErrRange
		}
		return value, err
	}
}

func (v values) settings() (node.Settings, error) {
	var errs []error
	const duration = "a duration such as 30s"
	s := node.Settings{
		Name: v["name"], Listen: v["listen"], Advertise: v["advertise"], KeyFile: v["key-file"],
		Engine: v["engine"], RDMA: v["rdma"], Metrics: v["metrics"],
		PoolSize:  parse(v, &errs, "pool-size", "a number", node.DefaultPoolSize, strconv.Atoi),
		CacheSize: uint64(parse(v, &errs, "cache-size", "a size such as 8GiB", 0, positive(units.RAMInBytes))),
		Lease:     parse(v, &errs, "lease", duration, 0, positive(time.ParseDuration)),
		Patience:  parse(v, &errs, "patience", duration, 0, positive(time.ParseDuration)),
		Etcd: registry.Config{
			Endpoints: strings.FieldsFunc(v["etcd"], func(c rune) bool { return c == ',' || c == ' ' }),
			CAFile:    v["etcd-ca"], CertFile: v["etcd-cert"], KeyFile: v["etcd-key"],
			User: v["etcd-user"], PasswordFile: v["etcd-password-file"], Prefix: v["etcd-prefix"],
		},
	}
	return s, errors.Join(errs...)
}

func (v values) logger() (*slog.Logger, error) {
	var level slog.Level
	if err := level.UnmarshalText([]byte(cmp.Or(v["log-level"], "info"))); err != nil {
		return nil, fmt.Errorf("--log-level takes debug, info, warn or error, not %q", v["log-level"])
	}
	options := &slog.HandlerOptions{Level: level}
	switch v["log-format"] {
	case "", "text":
		return slog.New(slog.NewTextHandler(os.Stderr, options)), nil
	case "json":
		return slog.New(slog.NewJSONHandler(os.Stderr, options)), nil
	}
	return nil, fmt.Errorf("--log-format takes text or json, not %q", v["log-format"])
}
