package client

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"net"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"
	"time"

	"google.golang.org/grpc/credentials"

	"github.com/ipf-cluster/ipf/internal/auth/managementca"
)

// observedCredentials keep the result of the latest handshake, which gRPC would pass
// on only as text.
type observedCredentials struct {
	credentials.TransportCredentials
	result *atomic.Pointer[error] // nil until something has taken the connection
}

func (c observedCredentials) ClientHandshake(ctx context.Context, authority string, raw net.Conn) (net.Conn, credentials.AuthInfo, error) {
	conn, info, err := c.TransportCredentials.ClientHandshake(ctx, authority, raw)
	c.result.Store(&err)
	return conn, info, err
}

const (
	probeTimeout  = 2 * time.Second
	maxNamesShown = 8 // of a certificate that is for other names

	adviceOwnCA   = `give --ca-file with what "ipf-node ca" prints on a node`
	adviceOtherCA = "give --ca-file with the CA that signed the node's --management-cert"
)

// diagnose says why the connection to n has failed. The message is gRPC's.
func (n *node) diagnose(ctx context.Context, message string) attemptError {
	failure := attemptError{unreachable: true}
	switch handshake := n.handshake.Load(); {
	case handshake == nil:
		failure.text = describeDialError(message)
	case *handshake != nil:
		failure.text, failure.advice = describeTLSError(*handshake, n.tls.RootCAs != nil)
	default:
		failure.text = "it does not answer as gRPC: it is stopping, or another service has that port"
		if n.tls != nil {
			break
		}
		if cert := certificateAt(ctx, n.addr); cert != nil {
			failure.text, failure.advice = "it needs --tls or --ca-file", adviceOtherCA+", or --tls if that is a public one"
			if managementca.IsNamedBy(cert) {
				failure.advice = adviceOwnCA
			}
		}
	}
	return failure
}

// certificateAt returns the certificate that addr offers, unverified, or nil. It sends no call.
func certificateAt(ctx context.Context, addr string) *x509.Certificate {
	probe := node{addr: addr, tls: &tls.Config{RootCAs: x509.NewCertPool()}}
	defer probe.disconnect()
	_, _ = probe.connect(ctx, probeTimeout) // it trusts nobody, so only how it fails matters
	if handshake := probe.handshake.Load(); handshake != nil {
		if refused, ok := errors.AsType[*tls.CertificateVerificationError](*handshake); ok {
			return refused.UnverifiedCertificates[0]
		}
	}
	return nil
}

// describeTLSError returns the cause of a failed handshake and, if a retry will not
// cure it, what will.
func describeTLSError(err error, hasCAFile bool) (cause, advice string) {
	refused, isCertificate := errors.AsType[*tls.CertificateVerificationError](err)
	switch {
	case isCertificate:
		return describeCertificateError(refused.UnverifiedCertificates[0], refused.Err, hasCAFile)
	case errors.As(err, new(tls.RecordHeaderError)):
		return "it does not use TLS", "leave out --tls and --ca-file, or pass --tls=false if IPF_TLS or IPF_CA_FILE is set"
	case errors.Is(err, io.EOF), errors.Is(err, io.ErrUnexpectedEOF), errors.Is(err, context.DeadlineExceeded), errors.As(err, new(syscall.Errno)):
		return "the connection ended in the TLS handshake", ""
	}
	return "the TLS handshake failed: " + err.Error(), "check that --addr has the port of the node's --grpc-addr, by default " + DefaultPort
}

func describeCertificateError(cert *x509.Certificate, err error, hasCAFile bool) (cause, advice string) {
	madeByNode := managementca.IsNamedBy(cert)
	if wrong, ok := errors.AsType[x509.HostnameError](err); ok {
		cause = fmt.Sprintf("its certificate is for %s, not for %s", namesOf(cert), wrong.Host)
		if madeByNode {
			return cause, "use one of those in --addr, or add yours to the node's --management-names"
		}
		return cause, "use one of those in --addr, or give the node a certificate that has yours among its alternative names"
	}
	invalid, _ := errors.AsType[x509.CertificateInvalidError](err)
	switch {
	case invalid.Reason == x509.Expired:
		cause = fmt.Sprintf("its certificate expired at %s UTC", invalid.Cert.NotAfter.UTC().Format(time.DateTime))
		if time.Now().Before(invalid.Cert.NotBefore) {
			cause = fmt.Sprintf("its certificate is not valid until %s UTC", invalid.Cert.NotBefore.UTC().Format(time.DateTime))
		} else if !madeByNode {
			return cause, "renew the node's --management-cert, or correct this machine's clock"
		}
		return cause, "correct the clock of this machine or of the node"
	case madeByNode && hasCAFile:
		return "its certificate comes from another cluster secret than the CA file", adviceOwnCA
	case madeByNode:
		return "its certificate comes from the cluster's own CA", adviceOwnCA
	case errors.As(err, new(x509.UnknownAuthorityError)):
		return fmt.Sprintf("its certificate is signed by an unknown CA, %.100q", cert.Issuer), adviceOtherCA
	}
	return "its certificate was refused: " + err.Error(), "check the node's --management-cert, and that --ca-file has the CA that signed it"
}

// namesOf lists what a certificate is valid for.
func namesOf(cert *x509.Certificate) string {
	var names []string
	for _, ip := range cert.IPAddresses {
		names = append(names, ip.String())
	}
	switch names = slices.Concat(cert.DNSNames, names); {
	case len(names) == 0:
		return "no name"
	case len(names) > maxNamesShown:
		return fmt.Sprintf("%s and %d more", strings.Join(names[:maxNamesShown], ", "), len(names)-maxNamesShown)
	}
	return strings.Join(names, ", ")
}

// describeDialError rewords gRPC's message for a connection that nothing took. gRPC gives
// only text here, and nothing but our message depends on it.
func describeDialError(message string) string {
	if strings.Contains(message, "connection refused") {
		return "connection refused"
	}
	message = strings.TrimPrefix(message, "connection error: desc = ")
	message = strings.TrimSuffix(strings.TrimPrefix(message, `"`), `"`)
	return strings.TrimPrefix(strings.TrimPrefix(message, "transport: "), "Error while dialing: ")
}
