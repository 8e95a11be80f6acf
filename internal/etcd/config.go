package etcd

import (
	"cmp"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/url"
	"strconv"
	"strings"
	"unicode"

	"github.com/runm-project/runm/internal/textfile"
)

// Config says where etcd is, and how to get in.
type Config struct {
	// Endpoints are http:// or https:// URLs, all of one kind.
	Endpoints                 []string
	CAFile, CertFile, KeyFile string
	User, PasswordFile        string
	// Prefix is "/runm" if empty. All keys are under Prefix+"/v1/".
	Prefix string
	Log    *slog.Logger
}

func (c Config) root() (string, error) {
	if strings.ContainsFunc(c.Prefix, func(c rune) bool { return unicode.IsSpace(c) || unicode.IsControl(c) }) {
		return "", fmt.Errorf("invalid etcd prefix %q: use a path with no spaces, such as /runm", c.Prefix)
	}
	return strings.TrimRight(cmp.Or(c.Prefix, "/runm"), "/") + "/v1/", nil
}

func (c Config) urls() ([]*url.URL, error) {
	if len(c.Endpoints) == 0 {
		return nil, errors.New("etcd has no URL: give --etcd https://HOST:2379")
	}
	var urls []*url.URL
	for _, text := range c.Endpoints {
		u, err := parseURL(strings.TrimSpace(text))
		if err != nil {
			return nil, err
		}
		urls = append(urls, u)
		if u.Scheme != urls[0].Scheme {
			return nil, errors.New("etcd's URLs mix http:// and https://: use one for all")
		}
	}
	return urls, nil
}

func parseURL(text string) (*url.URL, error) {
	if strings.Contains(text, "@") {
		return nil, errors.New("an etcd URL has credentials in it: give them with --etcd-user and --etcd-password-file")
	}
	if u, err := url.Parse(text); err == nil && (u.Scheme == "http" || u.Scheme == "https") {
		host, digits, _ := net.SplitHostPort(u.Host) // Then there is no port.
		port, err := strconv.ParseUint(digits, 10, 16)
		if err == nil && port != 0 && host != "" && strings.Trim(u.Path, "/")+u.RawQuery+u.Fragment == "" {
			return &url.URL{Scheme: u.Scheme, Host: u.Host}, nil
		}
	}
	return nil, fmt.Errorf("invalid etcd URL %q: write http://HOST:PORT or https://HOST:PORT", text)
}

// maxFile has room for a bundle of all public authorities.
const maxFile = 4 << 20

// tlsConfig returns nil for http.
func (c Config) tlsConfig(scheme string) (*tls.Config, error) {
	if scheme == "http" {
		if c.CAFile+c.CertFile+c.KeyFile != "" {
			return nil, errors.New("etcd's URLs are http://, so its certificates would go unused: write https://")
		}
		return nil, nil
	}
	config := &tls.Config{MinVersion: tls.VersionTLS12}
	if c.CAFile != "" {
		pem, err := textfile.Read(c.CAFile, maxFile)
		if err != nil {
			return nil, fmt.Errorf("read --etcd-ca: %w", err)
		}
		config.RootCAs = x509.NewCertPool()
		if !config.RootCAs.AppendCertsFromPEM(pem) {
			return nil, fmt.Errorf("%s holds no certificate: give --etcd-ca a PEM file", c.CAFile)
		}
	}
	if (c.CertFile == "") != (c.KeyFile == "") {
		return nil, errors.New("a client certificate for etcd needs both --etcd-cert and --etcd-key")
	}
	if c.CertFile != "" {
		if _, err := c.certificate(nil); err != nil {
			return nil, err
		}
		config.GetClientCertificate = c.certificate
	}
	return config, nil
}

// certificate is read for each connection, so that renewing it takes no restart.
func (c Config) certificate(*tls.CertificateRequestInfo) (*tls.Certificate, error) {
	chain, chainErr := textfile.Read(c.CertFile, maxFile)
	key, keyErr := textfile.Read(c.KeyFile, maxFile)
	pair, err := tls.X509KeyPair(chain, key)
	if err := cmp.Or(chainErr, keyErr, err); err != nil {
		return nil, fmt.Errorf("load --etcd-cert %s with --etcd-key %s: %w", c.CertFile, c.KeyFile, err)
	}
	return &pair, nil
}

func (c Config) checkUser() error {
	if (c.User == "") != (c.PasswordFile == "") {
		return errors.New("logging in to etcd needs both --etcd-user and --etcd-password-file")
	}
	if c.User == "" {
		return nil
	}
	_, err := c.password()
	return err
}

// password is read for each login, so that changing it takes no restart.
func (c Config) password() (string, error) {
	data, err := textfile.Read(c.PasswordFile, maxFile)
	if err != nil {
		// The path is left out: it may be the password itself, given by mistake.
		return "", fmt.Errorf("read --etcd-password-file: %w; give it a file that holds the password", errors.Unwrap(err))
	}
	password := strings.TrimRight(string(data), "\r\n")
	if password == "" {
		return "", fmt.Errorf("%s is empty: put the password of etcd's user %s in it", c.PasswordFile, c.User)
	}
	return password, nil
}
