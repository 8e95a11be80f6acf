package fn

import (
	"cmp"
	"errors"
	"flag"
	"fmt"
	"io"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/docker/go-units"
	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/fn/cluster"
	"github.com/runm-project/runm/internal/fn/invoker"
	"github.com/runm-project/runm/internal/textfile"
)

const (
	defaultNode    = "/run/runm"
	defaultRecords = "/var/lib/runm/fn.db"
	minToken       = 16
	maxTokenFile   = 64 << 10
)

type settings struct {
	listen, tokenFile, records string
	queue                      int
	invoker                    invoker.Config
	cluster                    cluster.Config

	// The rest follows from the flags.
	addr  *net.TCPAddr
	token string
	dir   string // the gateway's own, in the node's
}

func (s *settings) flags() *flag.FlagSet {
	f, v, etcd := flag.NewFlagSet("serve", flag.ContinueOnError), &s.invoker, &s.cluster.Etcd
	f.SetOutput(io.Discard)
	f.StringVar(&s.listen, "listen", "127.0.0.1:8080", "serve the API at `HOST:PORT`; beyond loopback it needs --token-file")
	f.StringVar(&s.tokenFile, "token-file", "", "ask every request for the bearer token in `FILE`")
	f.StringVar(&v.Node.Dir, "node", "", "fork on the node in `DIR` (default $RUNM_NODE, or "+defaultNode+")")
	f.StringVar(&v.Node.Root, "root", "", "keep the containers' state in `DIR` (default fn/containers in the node's)")
	f.StringVar(&s.records, "records", "", "without etcd, keep the apps in `FILE` (default "+defaultRecords+", or for another node fn/records.db in its directory)")

	f.IntVar(&v.Concurrency, "concurrency", 64, "run up to `N` calls at once on this node")
	f.Func("memory", "let running calls' limits add up to `SIZE` (default the machine's)", size(&v.Memory))
	f.IntVar(&s.queue, "queue", 1024, "let `N` more calls wait, and answer others with 503")
	f.DurationVar(&v.QueueTimeout, "queue-timeout", 30*time.Second, "answer 503 to a call that has waited for `DURATION`")
	f.Func("max-body", "take requests and responses of up to `SIZE` (default 6MiB)", size(&v.MaxBody))
	f.DurationVar(&v.StartTimeout, "start-timeout", time.Minute, "give a function `DURATION` to start listening")
	f.DurationVar(&v.SeedTTL, "seed-ttl", 10*time.Minute, "keep a function's seed for `DURATION` after its last call")
	f.DurationVar(&s.cluster.Lease, "lease", 10*time.Second, "let a dead gateway's workflow seeds and membership last for `DURATION`")

	f.StringVar(&v.Images.Address, "containerd", "/run/containerd/containerd.sock", "take images from the containerd at `SOCKET`")
	f.StringVar(&v.Images.Namespace, "containerd-namespace", "default", "take them from its namespace `NAME`")
	f.BoolVar(&v.Images.HostNetwork, "host-network", false, "give those images the node's network, not only a loopback")

	f.Func("etcd", "join the cluster in the etcd at `URLS`, with commas between", func(urls string) error {
		etcd.Endpoints = strings.Fields(strings.ReplaceAll(urls, ",", " "))
		return nil
	})
	f.StringVar(&etcd.CAFile, "etcd-ca", "", "verify etcd by the certificates in `FILE`")
	f.StringVar(&etcd.CertFile, "etcd-cert", "", "show etcd the certificate in `FILE`")
	f.StringVar(&etcd.KeyFile, "etcd-key", "", "the private key for that is in `FILE`")
	f.StringVar(&etcd.User, "etcd-user", "", "log in to etcd as `USER`")
	f.StringVar(&etcd.PasswordFile, "etcd-password-file", "", "that user's password is in `FILE`")
	f.StringVar(&etcd.Prefix, "etcd-prefix", "/runm", "keep all keys under `PREFIX`")
	f.StringVar(&s.cluster.Listen, "peer-listen", "", "serve other gateways at `HOST:PORT` (default any port on the host of --listen, or if that is loopback, on the address that reaches etcd)")
	f.StringVar(&s.cluster.Name, "name", "", "be known in responses and logs as `NAME` (default the host's)")
	return f
}

func size(bytes *int64) func(string) error {
	return func(text string) (err error) {
		if *bytes, err = units.RAMInBytes(text); err != nil || *bytes <= 0 {
			return errors.New("give a size such as 64MiB")
		}
		return nil
	}
}

func parse(args []string) (*settings, error) {
	if len(args) > 0 && slices.Contains([]string{"help", "-h", "-help", "--help"}, args[0]) {
		return nil, flag.ErrHelp
	}
	if len(args) == 0 || args[0] != "serve" {
		return nil, errors.New("its one command is serve; see mitosis-fn --help")
	}
	s := new(settings)
	flags := s.flags()
	if err := flags.Parse(args[1:]); err != nil {
		return nil, fmt.Errorf("%w; see mitosis-fn --help", err)
	}
	v := &s.invoker
	switch {
	case flags.NArg() > 0:
		return nil, fmt.Errorf("unexpected argument %q; see mitosis-fn --help", flags.Arg(0))
	case v.Concurrency < 1 || s.queue < 0:
		return nil, errors.New("--concurrency must be 1 or more, and --queue 0 or more")
	case min(v.QueueTimeout, v.StartTimeout) <= 0 || min(v.SeedTTL, s.cluster.Lease) < time.Second:
		return nil, errors.New("--queue-timeout and --start-timeout must be positive, and --seed-ttl and --lease 1s or more")
	case s.records != "" && len(s.cluster.Etcd.Endpoints) > 0:
		return nil, errors.New("with --etcd the records are there; leave out --records")
	}
	if err := s.guardListener(); err != nil {
		return nil, err
	}
	return s, s.fillDefaults()
}

// guardListener keeps the API, which runs programs as root, on loopback unless there
// is a token.
func (s *settings) guardListener() (err error) {
	if s.addr, err = net.ResolveTCPAddr("tcp", s.listen); err != nil {
		return fmt.Errorf("--listen takes HOST:PORT: %w", err)
	}
	if s.tokenFile == "" {
		if !s.addr.IP.IsLoopback() {
			return fmt.Errorf("anybody who reaches %s could run programs here; give --token-file, or listen on 127.0.0.1", s.listen)
		}
		return nil
	}
	text, err := textfile.Read(s.tokenFile, maxTokenFile)
	if err != nil {
		// The path is left out: it may be the token itself, given by mistake.
		return fmt.Errorf("read --token-file: %w; give it a file that holds the token", errors.Unwrap(err))
	}
	s.token = strings.TrimSpace(string(text))
	if len(s.token) < minToken || strings.ContainsFunc(s.token, func(c rune) bool { return c <= ' ' || c > '~' }) {
		return fmt.Errorf("%s must hold one word of %d or more ASCII characters; `openssl rand -hex 32` makes one", s.tokenFile, minToken)
	}
	return nil
}

func (s *settings) fillDefaults() (err error) {
	v := &s.invoker
	if v.Node.Dir, err = filepath.Abs(cmp.Or(v.Node.Dir, os.Getenv("RUNM_NODE"), defaultNode)); err != nil {
		return err
	}
	s.dir = filepath.Join(v.Node.Dir, "fn")
	if v.Node.Root, err = filepath.Abs(cmp.Or(v.Node.Root, filepath.Join(s.dir, "containers"))); err != nil {
		return err
	}
	// A function gives the ref of a seed that it made. If it gave a name instead, that
	// would be looked for in this scope, where there are none.
	v.Dir, v.Node.Scope = filepath.Join(s.dir, "bundles"), "mitosis-fn"
	if v.Node.Dir == defaultNode {
		s.records = cmp.Or(s.records, defaultRecords)
	}
	s.records = cmp.Or(s.records, filepath.Join(s.dir, "records.db"))

	var machine unix.Sysinfo_t
	if err := unix.Sysinfo(&machine); err != nil {
		return err
	}
	v.Memory = cmp.Or(v.Memory, int64(machine.Totalram)*int64(machine.Unit)) >> 20
	v.MaxBody = cmp.Or(v.MaxBody, 6<<20)

	if ip := s.addr.IP; ip != nil && !ip.IsLoopback() && !ip.IsUnspecified() {
		s.cluster.Listen = cmp.Or(s.cluster.Listen, net.JoinHostPort(ip.String(), "0"))
	}
	if s.cluster.Name == "" {
		s.cluster.Name, err = os.Hostname()
	}
	return err
}
