//go:build e2e

package e2e

import (
	"fmt"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/ipf-cluster/ipf/test/harness"
)

// privateHost gives a mount namespace its own accounts, /dev/log and journal, and runs
// journald there. The hash is of the password "right".
const privateHost = `
mkdir dev
for name in null zero urandom; do touch dev/$name; mount --bind /dev/$name dev/$name; done
ln -s /proc/self/fd dev/fd
ln -s /run/systemd/journal/dev-log dev/log
mount --rbind dev /dev
mount -t tmpfs none /run
mount -t tmpfs none /var/log
mkdir -p /run/sshd /run/systemd/journald.conf.d
printf '[Journal]\nStorage=volatile\nReadKMsg=no\nAudit=\n' >/run/systemd/journald.conf.d/test.conf

printf '%s\n' root:x:0:0::/:/bin/sh sshd:x:100:100::/run/sshd:/bin/false ann:x:1000:1000::/:/bin/sh >passwd
echo 'ann:$6$ipftest$NtK70oTkjh5.bc8z.9VERppS..WGsPtlxNoqrxZHpETf5zGLTXW7C4tpb5aRbB/Qf7q9dbows/53ywjA.9Eyi1:20000::::::' >shadow
echo 0123456789abcdef0123456789abcdef >machine-id
for name in passwd shadow machine-id; do mount --bind $name /etc/$name; done
cp right.pub /run/authorized_keys
chmod 644 passwd machine-id /run/authorized_keys
exec /lib/systemd/systemd-journald`

const sshdConfig = `ListenAddress %s
HostKey %s/host
AuthorizedKeysFile /run/authorized_keys
PidFile none
StrictModes no
UsePAM no
KbdInteractiveAuthentication no
`

// An sshHost is a real sshd that logs to a real journald, both apart from the machine's own.
type sshHost struct {
	t         *testing.T
	dir, addr string
	journald  *harness.Process
	// If these are set, sshd and its clients run there, and not on the test's loopback.
	server, clients *harness.Host
}

func startSSHHost(t *testing.T) *sshHost {
	return (&sshHost{t: t, addr: harness.ReserveAddr(t)}).start()
}

// startSSHHostOn starts one on a new host of a network, for clients in its World.
func startSSHHostOn(t *testing.T, network *harness.Network) *sshHost {
	server := network.AddHost()
	return (&sshHost{t: t, addr: server.Addr + ":22", server: server, clients: network.World}).start()
}

func (h *sshHost) start() *sshHost {
	t := h.t
	needTool(t, "journalctl")
	sshd := needTool(t, "sshd")
	h.dir = t.TempDir()
	for _, name := range []string{"host", "right", "wrong1", "wrong2", "wrong3"} {
		mustRun(t, needTool(t, "ssh-keygen"), "-q", "-t", "ed25519", "-N", "", "-f", filepath.Join(h.dir, name))
	}
	if err := os.WriteFile(filepath.Join(h.dir, "askpass"), []byte("#!/bin/sh\necho \"$PASSWORD\"\n"), 0o700); err != nil {
		t.Fatal(err)
	}
	cmd := exec.Command(needNamespace(t), "--mount", "--net", "sh", "-ec", privateHost)
	cmd.Dir = h.dir
	h.journald = harness.StartProcess(t, "journald", cmd)
	harness.Eventually(t, "journald to listen", func() error {
		_, err := os.Stat(fmt.Sprintf("/proc/%d/root/run/log/journal/0123456789abcdef0123456789abcdef/system.journal", h.journald.Pid()))
		return err
	})
	harness.StartProcess(t, "sshd", h.command(sshd, "-D", "-f", writeTemp(t, "sshd_config", fmt.Sprintf(sshdConfig, h.addr, h.dir))))
	harness.Eventually(t, "sshd to listen", func() error {
		c, err := h.dial()
		if err != nil {
			return err
		}
		return c.Close()
	})
	return h
}

func (h *sshHost) dial() (net.Conn, error) {
	if h.clients != nil {
		return h.clients.Dial(h.t.Context(), "tcp", "", h.addr)
	}
	return net.Dial("tcp", h.addr)
}

// command runs a program among the host's files, and on sshd's network.
func (h *sshHost) command(args ...string) *exec.Cmd {
	if h.server != nil {
		args = append([]string{"--net=" + h.server.Path()}, args...)
	}
	return exec.Command(needTool(h.t, "nsenter"), append([]string{"--mount", "--target", strconv.Itoa(h.journald.Pid())}, args...)...)
}

// ssh makes one connection from a client's address. It offers the keys in turn, or else a password once.
func (h *sshHost) ssh(from, user, password string, keys ...string) (loggedIn bool) {
	h.t.Helper()
	host, port, _ := net.SplitHostPort(h.addr)
	args := []string{"-F", "none", "-b", from, "-p", port, "-l", user, "-o", "StrictHostKeyChecking=no", "-o", "UserKnownHostsFile=/dev/null", "-o", "IdentitiesOnly=yes"}
	for _, key := range keys {
		args = append(args, "-i", filepath.Join(h.dir, key), "-o", "PreferredAuthentications=publickey")
	}
	args = append(args, "-o", "PreferredAuthentications=password", "-o", "NumberOfPasswordPrompts=1", host, "true")
	env := []string{"SSH_ASKPASS=" + filepath.Join(h.dir, "askpass"), "SSH_ASKPASS_REQUIRE=force", "PASSWORD=" + password}
	cmd := exec.Command(needTool(h.t, "ssh"), args...)
	if h.clients != nil {
		cmd = h.clients.Command(cmd.Args...)
	}
	out, err := runWith(env, cmd)
	if err != nil && !strings.Contains(out, "Permission denied") {
		h.t.Fatal(err)
	}
	return err == nil
}

// startReader runs the command of ipf-tail-ssh.service, and waits until it follows the journal.
func (h *sshHost) startReader(n *harness.Node, token string) (reader *harness.Process, journalctl int) {
	// systemd's syntax differs from the shell's only in these.
	unit := shippedFile(h.t, "systemd/ipf-tail-ssh.service", "\\\n", " ", "$$", "$")
	cmd := h.command("sh", "-c", "exec "+regexp.MustCompile(`(?m)^ExecStart=(.*)`).FindStringSubmatch(unit)[1])
	cmd.Env = []string{
		"PATH=" + filepath.Dir(harness.Binary(h.t, "ipfctl")) + ":" + os.Getenv("PATH"), "IPF_ADDR=" + n.Addr(harness.GRPC),
		"CREDENTIALS_DIRECTORY=" + filepath.Dir(writeTemp(h.t, "reporter.token", token)), "OPTIONS=--output json",
	}
	reader = harness.StartProcess(h.t, "ipf-tail-ssh", cmd)
	harness.Eventually(h.t, "journalctl to wait for messages", func() error {
		children, _ := os.ReadFile(fmt.Sprintf("/proc/%d/task/%[1]d/children", reader.Pid()))
		journalctl, _ = strconv.Atoi(strings.TrimSpace(string(children)))
		if wait, _ := os.ReadFile(fmt.Sprintf("/proc/%d/wchan", journalctl)); !strings.Contains(string(wait), "poll") {
			return fmt.Errorf("process %d is in %q", journalctl, wait)
		}
		return nil
	})
	return reader, journalctl
}

func TestTailOfSSHD(t *testing.T) {
	t.Parallel()
	const owner, guesser, keyGuesser, forger = "127.60.0.1", "127.61.0.1", "127.62.0.1", "127.63.0.1"
	h := startSSHHost(t)
	c, token := startCounting(t, "--failure-limit", "3/h")
	reader, journalctl := h.startReader(c.Nodes[0], token)

	// The owner stays one failure short of the limit, so anything else that counted would ban them.
	for range 2 {
		if h.ssh(owner, "ann", "typo") || !h.ssh(owner, "ann", "right") || !h.ssh(owner, "ann", "", "wrong1", "wrong2", "wrong3", "right") {
			t.Fatal("sshd should refuse the wrong password, and accept the right password and key")
		}
	}
	forged := "Failed password for ann from " + owner + " port 22 ssh2"
	if _, err := runWith(nil, h.command("--setuid", "1000", "--setgid", "1000", needTool(t, "logger"), "--socket-errors=on", "--tag", "sshd", "--id", forged)); err != nil {
		t.Fatal(err)
	}
	for range 3 {
		if h.ssh(forger, forged, "guess") || h.ssh(guesser, "ann", "guess") || h.ssh(keyGuesser, "ann", "", "wrong1", "wrong2") {
			t.Fatal("a guess logged in")
		}
	}
	other := c.Nodes[2]
	waitBanned(t, other, []string{guesser, keyGuesser, forger})
	other.WantAnswer(guesser, http.StatusForbidden)
	other.WantAnswer(owner, http.StatusOK)
	h.ssh(owner, "ann", "typo")
	other.WaitAnswer(owner, http.StatusForbidden)

	// systemd restarts the unit when its main process ends.
	if err := syscall.Kill(journalctl, syscall.SIGKILL); err != nil {
		t.Fatal(err)
	}
	reader.Wait()
	wantText(t, reader.Log(), `"offences":12}`)
}
