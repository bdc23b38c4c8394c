package sitefile

import (
	"encoding/base64"
	"encoding/pem"
	"strings"
)

// certFiles gives the text of the certificate files that a site file names.
type certFiles struct {
	read func(path string) (string, error)
	room int // bytes left of MaxSize, to which a file counts each time that it is named
}

// readTrustPool returns the certificates of tls_trust_pool as PEM.
func (b *block) readTrustPool(s *statement) string {
	var ca strings.Builder
	args, before := s.args(), b.errors.total
	isFile, isInline := len(args) > 0 && args[0].text == "file", len(args) == 1 && args[0].text == "inline"
	if isFile {
		b.refusePlaceholders(args)
		ca.WriteString(b.readCertFiles(args[1:]))
	}
	for i := range s.block {
		switch option := &s.block[i]; {
		case isFile && option.name() == "pem_file":
			ca.WriteString(b.readCertFiles(b.values(option)))
		case isInline && option.name() == "trust_der":
			ca.WriteString(b.readDER(b.values(option)))
		case isFile, isInline:
			b.errorf(option.start, "want pem_file in a pool of files, or trust_der in an inline one")
		}
	}
	if ca.Len() == 0 && b.errors.total == before {
		b.errorf(s.start, `want "tls_trust_pool file PATH" or "tls_trust_pool inline { trust_der BASE64 }"`)
	}
	return ca.String()
}

func (b *block) readDER(words []token) string {
	var ca []byte
	for _, t := range words {
		if der, err := base64.StdEncoding.DecodeString(t.text); err != nil {
			b.errorf(t, "trust_der: want a certificate in base64, as one word")
		} else {
			ca = append(ca, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: der})...)
		}
	}
	return string(ca)
}

// readCertFiles returns the certificates in some files. Each file must have one at least.
func (b *block) readCertFiles(paths []token) string {
	var ca strings.Builder
	for _, t := range paths {
		if t.broken || b.certs.room < 0 { // either is an error already
			continue
		}
		text, err := b.certs.read(t.text)
		if b.certs.room -= len(text); err == nil {
			text, err = settingNamed("upstream-ca").Parse(text)
		}
		switch {
		case b.certs.room < 0:
			b.errorf(t, "with the certificate files that it names, the site file is larger than its limit of %d MiB", MaxSize>>20)
		case err != nil:
			b.errorf(t, "certificate file %.120q: %.300v", t.text, strings.ReplaceAll(err.Error(), "\n", " "))
		case text == "none":
			b.errorf(t, "certificate file %.120q holds no certificate", t.text)
		default:
			ca.WriteString(text + "\n")
		}
	}
	return ca.String()
}
