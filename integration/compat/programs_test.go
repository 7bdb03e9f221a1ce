//go:build integration

package compat

import (
	"bufio"
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"io"
	"net/http"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/smallfirst/smallfirst/internal/lab/binaries"
)

const deadline = 2 * time.Minute

// command prepares one of our programs, with no environment but env.
func command(t *testing.T, env []string, words ...string) *exec.Cmd {
	t.Helper()
	path, err := binaries.Find(words[0])
	check(t, err)
	ctx, cancel := context.WithTimeout(t.Context(), deadline)
	t.Cleanup(cancel)
	cmd := exec.CommandContext(ctx, path, words[1:]...)
	cmd.Env = append([]string{"PATH=" + os.Getenv("PATH")}, env...)
	cmd.Cancel = func() error { return cmd.Process.Signal(syscall.SIGTERM) }
	cmd.WaitDelay = 10 * time.Second
	return cmd
}

// run returns a program's output and exit code.
func run(t *testing.T, cmd *exec.Cmd) (string, int) {
	t.Helper()
	output, err := cmd.CombinedOutput()
	if !errors.As(err, new(*exec.ExitError)) {
		check(t, err)
	}
	return string(output), cmd.ProcessState.ExitCode()
}

// freePorts keep a controller off the usual ports, which the machine's own may have.
const freePorts = "--listen 127.0.0.1:0 --ovsdb-listen 127.0.0.1:0 --openflow-listen 127.0.0.1:0"

// serve runs a controller until the test ends, and returns its URL.
func serve(t *testing.T, dataDir string, args ...string) string {
	t.Helper()
	words := append(strings.Fields("smallfirst serve --log-format json "+freePorts), "--data-dir", dataDir)
	cmd := command(t, nil, append(words, args...)...)
	stderr, err := cmd.StderrPipe()
	check(t, err)
	check(t, cmd.Start())
	t.Cleanup(func() { _ = cmd.Wait() }) // the test's context has ended, which stops it
	var log strings.Builder
	for lines := bufio.NewScanner(stderr); lines.Scan(); {
		var entry struct{ Msg, REST string }
		if json.Unmarshal(lines.Bytes(), &entry) == nil && entry.Msg == "serving" {
			go func() { _, _ = io.Copy(io.Discard, stderr) }()
			return "http://" + entry.REST
		}
		log.WriteString(lines.Text() + "\n")
	}
	t.Fatalf("the controller did not start:\n%s", &log)
	return ""
}

// call makes a request that must succeed.
func call(t *testing.T, client *http.Client, method, url string, body []byte) []byte {
	t.Helper()
	request, err := http.NewRequestWithContext(t.Context(), method, url, bytes.NewReader(body))
	check(t, err)
	request.Header.Set("Content-Type", "application/json")
	response, err := client.Do(request)
	check(t, err)
	defer response.Body.Close()
	reply, err := io.ReadAll(response.Body)
	check(t, err)
	if response.StatusCode != http.StatusOK {
		t.Fatalf("%s %s: %s %s", method, url, response.Status, reply)
	}
	return reply
}
