package invoker

import (
	"bufio"
	"bytes"
	"context"
	"fmt"
	"io"
	"maps"
	"net"
	"net/http"
	"net/url"
	"time"

	"github.com/runm-project/runm/internal/fn/call"
)

// maxOverhead bounds a response's headers and framing, beyond twice its body.
const maxOverhead = 1 << 20

// errFunctionFailed is the one error after which a container can take another call.
var errFunctionFailed = call.Errorf(http.StatusBadGateway, "function failed")

// exchange makes a call by the FDKs' http-stream contract.
func (c *container) exchange(ctx context.Context, conn net.Conn, request call.Message, maxBody int64) (call.Message, error) {
	f := c.function
	timedOut := call.Errorf(http.StatusGatewayTimeout, "Timed out: %s did not answer within its timeout of %v", f.Name, f.Timeout)
	ctx, cancel := context.WithTimeoutCause(ctx, f.Timeout, timedOut)
	defer cancel()
	context.AfterFunc(ctx, func() { conn.Close() })

	deadline, _ := ctx.Deadline()
	// A function may answer before it has read it all.
	go func() { _ = newRequest(request, deadline).Write(conn) }()
	response, body, err := readResponse(conn, maxBody)

	switch {
	case err != nil && ctx.Err() != nil:
		err = context.Cause(ctx)
	case err != nil:
		if fate := c.fate(); fate != "" {
			err = call.Errorf(http.StatusBadGateway, "error receiving function response: %s %s; see the log", f.Name, fate)
		} else {
			err = call.Errorf(http.StatusBadGateway, "error receiving function response: %s broke off, or spoke no HTTP (%v)", f.Name, err)
		}
	case int64(len(body)) > maxBody:
		err = call.Errorf(http.StatusBadGateway, "function response body too large: %s sent more than %d bytes; raise --max-body", f.Name, maxBody)
	case response.StatusCode == http.StatusOK:
		return call.Message{Header: response.Header, Body: body}, nil
	case response.StatusCode == http.StatusBadGateway:
		err = fmt.Errorf("%w: %s reported an error; see the log", errFunctionFailed, f.Name)
	case response.StatusCode == http.StatusGatewayTimeout:
		err = timedOut
	default:
		err = call.Errorf(http.StatusBadGateway, "invalid function response: %s answered %d, and an FDK answers 200, 502 or 504", f.Name, response.StatusCode)
	}
	return call.Message{}, err
}

func newRequest(m call.Message, deadline time.Time) *http.Request {
	header := http.Header{"User-Agent": nil} // Or Go would add its own.
	maps.Copy(header, m.Header)
	header.Set("Fn-Deadline", deadline.UTC().Format(time.RFC3339))
	r := &http.Request{Method: http.MethodPost, URL: &url.URL{Host: "localhost", Path: "/call"}, Header: header}
	if r.ContentLength = int64(len(m.Body)); r.ContentLength > 0 {
		r.Body = io.NopCloser(bytes.NewReader(m.Body))
	}
	return r
}

// readResponse reads up to one byte more than maxBody.
func readResponse(conn io.Reader, maxBody int64) (*http.Response, []byte, error) {
	response, err := http.ReadResponse(bufio.NewReader(io.LimitReader(conn, 2*maxBody+maxOverhead)), nil)
	if err != nil {
		return nil, nil, err
	}
	body, err := io.ReadAll(io.LimitReader(response.Body, maxBody+1))
	return response, body, err
}
