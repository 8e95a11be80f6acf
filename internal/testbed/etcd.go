package testbed

import (
	"bytes"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"
)

// etcdServers numbers the servers of a test bed, which gives each its ports.
var etcdServers atomic.Uint32

// EtcdOptions say what an Etcd asks of its clients.
type EtcdOptions struct {
	TLS  bool // a client certificate
	Auth bool // the password of a user, who may use only the keys under /runm/v1/
}

// An Etcd is three etcd servers on the bridge's address, which all nodes reach.
// The fields that its options don't call for are empty.
type Etcd struct {
	Endpoints                 []string
	CAFile, CertFile, KeyFile string
	User, PasswordFile        string

	dir     string
	client  *http.Client
	servers []*etcdServer
}

type etcdServer struct {
	url, log string
	args     []string
	cmd      *exec.Cmd // nil while it is down
	exited   chan struct{}
	frozen   bool
}

// StartEtcd starts an etcd of its own, and waits until it serves.
func (c *Cluster) StartEtcd(options EtcdOptions) (_ *Etcd, err error) {
	if _, err := exec.LookPath("etcd"); err != nil {
		return nil, errors.New("etcd is missing: run scripts/install-packages cluster")
	}
	transport := &http.Transport{DisableKeepAlives: true}
	e := &Etcd{client: &http.Client{Transport: transport, Timeout: Scale(5 * time.Second)}}
	if e.dir, err = os.MkdirTemp(Scratch(), "etcd-"); err != nil {
		return nil, err
	}
	defer func() {
		if err != nil {
			err = errors.Join(err, e.Close())
		}
	}()
	ip, scheme := hostAddr(0xfffe).IP, "http"
	flags := []string{
		"--heartbeat-interval=50", "--election-timeout=500", "--pre-vote", "--unsafe-no-fsync", "--bcrypt-cost=4",
		"--logger=zap", "--log-level=warn", "--initial-cluster-token=" + filepath.Base(e.dir),
	}
	if options.TLS {
		e.CAFile, e.CertFile, e.KeyFile = filepath.Join(e.dir, "ca.pem"), filepath.Join(e.dir, "cert.pem"), filepath.Join(e.dir, "key.pem")
		if transport.TLSClientConfig, err = writeCertificates(ip, e.CAFile, e.CertFile, e.KeyFile); err != nil {
			return nil, fmt.Errorf("make certificates for etcd: %w", err)
		}
		scheme = "https"
		flags = append(flags, "--client-cert-auth", "--trusted-ca-file="+e.CAFile, "--cert-file="+e.CertFile, "--key-file="+e.KeyFile)
	}
	var peers []string
	for range 3 {
		number := etcdServers.Add(1)
		name := fmt.Sprint("etcd", number)
		url, peer := fmt.Sprintf("%s://%s:%d", scheme, ip, 23000+number), fmt.Sprintf("http://%s:%d", ip, 24000+number)
		peers, e.Endpoints = append(peers, name+"="+peer), append(e.Endpoints, url)
		e.servers = append(e.servers, &etcdServer{url: url, log: filepath.Join(e.dir, name+".log"), args: append([]string{
			"--name=" + name, "--data-dir=" + filepath.Join(e.dir, name),
			"--listen-client-urls=" + url, "--advertise-client-urls=" + url,
			"--listen-peer-urls=" + peer, "--initial-advertise-peer-urls=" + peer,
		}, flags...)})
	}
	for _, s := range e.servers {
		s.args = append(s.args, "--initial-cluster="+strings.Join(peers, ","))
	}
	if err := e.Start(); err != nil {
		return nil, err
	}
	if options.Auth {
		if err := e.enableAuth(); err != nil {
			return nil, fmt.Errorf("give etcd a user: %w", err)
		}
	}
	return e, nil
}

// Flags returns what a daemon needs to use this etcd.
func (e *Etcd) Flags() []string {
	flags := []string{"--etcd", strings.Join(e.Endpoints, ",")}
	if e.CAFile != "" {
		flags = append(flags, "--etcd-ca", e.CAFile, "--etcd-cert", e.CertFile, "--etcd-key", e.KeyFile)
	}
	if e.User != "" {
		flags = append(flags, "--etcd-user", e.User, "--etcd-password-file", e.PasswordFile)
	}
	return flags
}

// Start brings back the servers that are down or frozen, with their data, and
// waits until all three serve.
func (e *Etcd) Start() error {
	for _, s := range e.servers {
		if err := s.start(); err != nil {
			return err
		}
	}
	for _, s := range e.servers {
		var died error
		timeout := Await(func() error {
			select {
			case <-s.exited:
				died = errors.New(s.cmd.ProcessState.String())
				return nil
			default:
				_, err := e.leads(s)
				return err
			}
		})
		if err := errors.Join(died, timeout); err != nil {
			log, _ := os.ReadFile(s.log) // It only adds to the error.
			return fmt.Errorf("start etcd at %s: %w\n%s", s.url, err, log)
		}
	}
	return nil
}

// KillLeader kills the leader, and does not wait for the election.
func (e *Etcd) KillLeader() error {
	leader, err := e.leader()
	if err == nil {
		leader.kill()
	}
	return err
}

// FreezeLeader makes the leader hang with its connections open, as a machine
// that loses power does.
func (e *Etcd) FreezeLeader() error {
	leader, err := e.leader()
	if err != nil {
		return err
	}
	leader.frozen = true
	return leader.cmd.Process.Signal(unix.SIGSTOP)
}

// Stop kills all the servers, and waits until they are gone.
func (e *Etcd) Stop() error {
	for _, s := range e.servers {
		s.kill()
	}
	return nil
}

// Close is Stop, and removes the data.
func (e *Etcd) Close() error { return errors.Join(e.Stop(), os.RemoveAll(e.dir)) }

func (e *Etcd) leader() (leader *etcdServer, _ error) {
	err := Await(func() error {
		for _, s := range e.servers {
			if s.cmd == nil || s.frozen {
				continue
			}
			if leads, _ := e.leads(s); leads {
				leader = s
				return nil
			}
		}
		return errors.New("etcd has no leader")
	})
	return leader, err
}

// leads reports whether the server is the leader, and fails if it knows none.
func (e *Etcd) leads(s *etcdServer) (bool, error) {
	metrics, err := readReply(e.client.Get(s.url + "/metrics"))
	if err == nil && !strings.Contains(metrics, "\netcd_server_has_leader 1") {
		err = errors.New("it knows no leader")
	}
	return strings.Contains(metrics, "\netcd_server_is_leader 1"), err
}

func (e *Etcd) enableAuth() error {
	e.User, e.PasswordFile = "runm", filepath.Join(e.dir, "password")
	password := rand.Text()
	if err := os.WriteFile(e.PasswordFile, []byte(password+"\n"), 0o600); err != nil {
		return err
	}
	type object = map[string]any
	for _, step := range []struct {
		path string
		body object
	}{
		{"user/add", object{"name": "root", "password": rand.Text()}},
		{"user/grant", object{"user": "root", "role": "root"}},
		{"role/add", object{"name": "runm"}},
		{"role/grant", object{"name": "runm", "perm": object{"permType": "READWRITE", "key": []byte("/runm/v1/"), "range_end": []byte("/runm/v10")}}},
		{"user/add", object{"name": e.User, "password": password}},
		{"user/grant", object{"user": e.User, "role": "runm"}},
		{"enable", object{}},
	} {
		body, err := json.Marshal(step.body)
		if err != nil {
			return err
		}
		if _, err := readReply(e.client.Post(e.Endpoints[0]+"/v3/auth/"+step.path, "application/json", bytes.NewReader(body))); err != nil {
			return fmt.Errorf("%s: %w", step.path, err)
		}
	}
	return nil
}

func readReply(reply *http.Response, err error) (string, error) {
	if err != nil {
		return "", err
	}
	defer reply.Body.Close()
	body, err := io.ReadAll(reply.Body)
	if err == nil && reply.StatusCode != http.StatusOK {
		err = fmt.Errorf("%s: %s", reply.Status, body)
	}
	return string(body), err
}

func (s *etcdServer) start() error {
	if s.cmd != nil {
		s.frozen = false
		return s.cmd.Process.Signal(unix.SIGCONT)
	}
	log, err := os.OpenFile(s.log, os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
	if err != nil {
		return err
	}
	defer log.Close()
	cmd := exec.Command("etcd", s.args...)
	cmd.Env = []string{} // It would obey ETCD_* and proxy variables.
	cmd.Stdout, cmd.Stderr = log, log
	if err := cmd.Start(); err != nil {
		return err
	}
	s.cmd, s.exited = cmd, watch(cmd)
	return nil
}

func (s *etcdServer) kill() {
	if s.cmd != nil {
		_ = s.cmd.Process.Kill() // It fails only if the server has ended.
		<-s.exited
		s.cmd, s.frozen = nil, false
	}
}
