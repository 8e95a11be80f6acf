package testbed

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"

	"golang.org/x/sys/unix"
)

// A Gateway is a mitosis-fn on a node, and a client on that node.
type Gateway struct {
	*Process
	URL string
	// Token, unless empty, is sent with each request.
	Token string

	client *http.Client
}

var gatewayReady = regexp.MustCompile(`gateway is ready" url=(\S+)\n`)

// GatewayCommand returns `mitosis-fn serve` with the node's name and directories.
func (n *Node) GatewayCommand(flags ...string) *exec.Cmd {
	return exec.Command(filepath.Join(filepath.Dir(n.runm), "mitosis-fn"),
		append([]string{"serve", "--root", n.Root, "--node", n.Dir, "--name", n.Name}, flags...)...)
}

// StartGateway returns a gateway that serves. The caller must Close it.
func (n *Node) StartGateway(flags ...string) (*Gateway, error) {
	p, err := n.Start(n.GatewayCommand(flags...))
	if err != nil {
		return nil, err
	}
	var ready []string
	err = Await(func() error {
		select {
		case <-p.exited:
			return nil
		default:
		}
		if ready = gatewayReady.FindStringSubmatch(p.Stderr()); ready == nil {
			return errors.New("the gateway is not ready")
		}
		return nil
	})
	if ready == nil {
		defer p.Close()
		return nil, errors.Join(err, fmt.Errorf("the gateway did not start: %s", p.Stderr()))
	}
	dial := func(_ context.Context, network, address string) (conn net.Conn, err error) {
		err = n.InNetwork(func() (err error) {
			conn, err = net.Dial(network, address)
			return err
		})
		return conn, err
	}
	client := &http.Client{Transport: &http.Transport{DialContext: dial, MaxIdleConnsPerHost: 1024}, Timeout: 4 * Patience()}
	return &Gateway{Process: p, URL: ready[1], client: client}, nil
}

// Stop ends the gateway in good order.
func (g *Gateway) Stop() error {
	g.client.CloseIdleConnections()
	return errors.Join(g.Signal(unix.SIGTERM), g.Succeed())
}

// A Reply is a whole HTTP response.
type Reply struct {
	Status int
	Header http.Header
	Body   string
}

// Do sends a request. Each header is "Name: value".
func (g *Gateway) Do(ctx context.Context, method, path string, body io.Reader, headers ...string) (Reply, error) {
	request, err := http.NewRequestWithContext(ctx, method, g.URL+path, body)
	if err != nil {
		return Reply{}, err
	}
	if g.Token != "" {
		request.Header.Set("Authorization", "Bearer "+g.Token)
	}
	for _, header := range headers {
		name, value, _ := strings.Cut(header, ": ")
		if request.Header.Add(name, value); name == "Host" {
			request.Host = value
		}
	}
	response, err := g.client.Do(request)
	if err != nil {
		return Reply{}, err
	}
	defer response.Body.Close()
	text, err := io.ReadAll(response.Body)
	return Reply{response.StatusCode, response.Header, string(text)}, err
}

// Call sends JSON, or a string as it is, and decodes the reply into out unless that
// is nil. Any status but one of success is an error.
func (g *Gateway) Call(method, path string, in, out any) error {
	body, err := json.Marshal(in)
	if text, raw := in.(string); raw {
		body = []byte(text)
	} else if err != nil {
		return err
	}
	reply, err := g.Do(context.Background(), method, path, bytes.NewReader(body), "Content-Type: application/json")
	switch {
	case err != nil:
		return err
	case reply.Status >= http.StatusMultipleChoices:
		return fmt.Errorf("%s %s: %d %s", method, path, reply.Status, reply.Body)
	case out == nil:
		return nil
	}
	return json.Unmarshal([]byte(reply.Body), out)
}

// Create makes one of the apps, fns or triggers, and returns its id.
func (g *Gateway) Create(kind string, fields map[string]any) (string, error) {
	var made struct{ ID string }
	err := g.Call(http.MethodPost, "/v2/"+kind, fields, &made)
	return made.ID, err
}

// AwaitPeers waits until the gateway has heard from the gateways of those nodes.
func (g *Gateway) AwaitPeers(nodes ...*Node) error {
	return Await(func() error {
		for _, n := range nodes {
			if !strings.Contains(g.Stderr(), `gateway is up" name=`+n.Name+"\n") {
				return fmt.Errorf("the gateway has not heard from %s: %s", n.Name, g.Stderr())
			}
		}
		return nil
	})
}
