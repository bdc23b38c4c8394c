//go:build e2e

package e2e

import (
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/ipf-cluster/ipf/test/harness"
)

// TestTutorial types the tutorial's commands into one shell, as a reader does.
func TestTutorial(t *testing.T) {
	t.Parallel()
	steps := tutorialSteps(t, shippedFile(t, "../docs/guides/tutorial.md"))
	if len(steps) < 25 {
		t.Fatalf("found only %d commands", len(steps))
	}
	for _, tool := range []string{"curl", "python3"} {
		needTool(t, tool)
	}
	sh := startReadersShell(t)
	for _, step := range steps {
		try := func() error { return step.check(sh.run(step.command)) }
		if onlyLooks.MatchString(step.command) {
			harness.Eventually(t, step.command, try)
		} else if err := try(); err != nil {
			t.Fatalf("%s: %v", step.command, err)
		}
	}
	if left, _ := sh.run("jobs -r"); left != "" {
		t.Errorf("the tutorial leaves these running:\n%s", left)
	}
}

// onlyLooks matches the commands that a reader would repeat while a server starts
// or a change spreads. Any other must work the first time.
var onlyLooks = regexp.MustCompile(`^(curl|visit|ipf-node healthcheck|ipfctl (audit|check|why|cluster status))( |$)`)

// A tutorialStep is a line of an "sh" block, whose output is not compared, or a
// "$" line of a "console" block with the lines below it.
type tutorialStep struct {
	command string
	compare bool
	shown   string
}

func tutorialSteps(t *testing.T, page string) (steps []tutorialStep) {
	for _, block := range regexp.MustCompile("(?s)```(\\w*)\n(.*?)```").FindAllStringSubmatch(page, -1) {
		kind, text := block[1], block[2]
		if kind != "sh" && (kind != "console" || !strings.HasPrefix(text, "$ ")) {
			t.Fatalf("cannot run this block:\n%s", block[0])
		}
		for line := range strings.Lines(text) {
			if command, prompted := strings.CutPrefix(line, "$ "); prompted || kind == "sh" {
				steps = append(steps, tutorialStep{command: strings.TrimSpace(command), compare: prompted})
			} else {
				steps[len(steps)-1].shown += line
			}
		}
	}
	return steps
}

// check compares a result with the page, where "..." stands for part of a line or,
// alone on its line, for any number of lines.
func (s tutorialStep) check(output, code string) error {
	denied := code == "1" && (strings.HasPrefix(s.command, "ipfctl check ") || strings.HasPrefix(s.command, "ipfctl why "))
	if code != "0" && !denied {
		return fmt.Errorf("exit code %s:\n%s", code, output)
	}
	pattern := regexp.QuoteMeta(withoutVariation(s.shown))
	pattern = regexp.MustCompile(`(?m)^\\\.\\\.\\\.\n`).ReplaceAllLiteralString(pattern, `(.*\n)*`)
	pattern = strings.ReplaceAll(pattern, `\.\.\.`, `.*`)
	if s.compare && !regexp.MustCompile("^"+pattern+"$").MatchString(withoutVariation(output)) {
		return fmt.Errorf("got:\n%s\nbut the page shows:\n%s", output, s.shown)
	}
	return nil
}

// varying matches times, node ids and which of the voters leads.
var varying = regexp.MustCompile(`\d{4}-\d\d-\d\d \d\d:\d\d:\d\d|\b[0-9a-f]{16}\b|\b(leader|voter)\b`)

// withoutVariation removes what differs between runs, and the widths of columns.
func withoutVariation(text string) string {
	var out strings.Builder
	for line := range strings.Lines(varying.ReplaceAllString(text, "_")) {
		out.WriteString(strings.Join(strings.Fields(line), " ") + "\n")
	}
	return out.String()
}

// A readersShell is bash in an empty folder. It has a network namespace, so that the
// default ports are free, and a process namespace, so that its jobs end with it.
type readersShell struct {
	t       *testing.T
	input   io.Writer
	results string
	runs    int
}

func startReadersShell(t *testing.T) *readersShell {
	cmd := exec.Command(needNamespace(t), "--net", "--pid", "--fork", "--kill-child", needTool(t, "bash"))
	cmd.Dir = t.TempDir()
	cmd.Env = []string{"HOME=" + os.Getenv("HOME"), "PATH=" + filepath.Dir(harness.Binary(t, "ipfctl")) + ":" + os.Getenv("PATH")}
	input, err := cmd.StdinPipe()
	if err != nil {
		t.Fatal(err)
	}
	sh := &readersShell{t: t, input: input, results: t.TempDir()}
	harness.StartProcess(t, "bash", cmd)
	t.Cleanup(func() {
		logs, _ := filepath.Glob(filepath.Join(cmd.Dir, "*.log"))
		for _, path := range logs {
			if text, _ := os.ReadFile(path); t.Failed() {
				t.Logf("%s:\n%s", filepath.Base(path), text)
			}
		}
	})
	if out, code := sh.run(needTool(t, "ip") + " link set lo up"); code != "0" {
		t.Fatal(out)
	}
	return sh
}

// run returns a command's standard output and error, and its exit code.
func (sh *readersShell) run(command string) (output, code string) {
	sh.t.Helper()
	sh.runs++
	file := filepath.Join(sh.results, fmt.Sprint(sh.runs))
	if _, err := fmt.Fprintf(sh.input, "{ %s\n} </dev/null >'%[2]s' 2>&1; echo $? >'%[2]s.code'\n", command, file); err != nil {
		sh.t.Fatal(err)
	}
	harness.Eventually(sh.t, command+" to end", func() error {
		text, err := os.ReadFile(file + ".code")
		if code = strings.TrimSpace(string(text)); err == nil && code == "" {
			return io.EOF
		}
		return err
	})
	text, err := os.ReadFile(file)
	if err != nil {
		sh.t.Fatal(err)
	}
	return string(text), code
}
