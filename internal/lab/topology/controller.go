package topology

import (
	"fmt"
	"io"
	"net/http"
	"net/netip"
	"strings"

	"github.com/smallfirst/smallfirst/internal/lab/process"
)

const (
	restAddress  = "127.0.0.1:8470"
	ovsdbPort    = 6640
	openFlowPort = 6653
)

// A Controller is the real smallfirst serve, on a machine of its own on the
// management network and at the default ports.
type Controller struct {
	*Machine
	*process.Process
	// Name is the machine's name.
	Name    string
	DataDir string
	// URL is the REST API's address, as seen by Client and by commands in the namespace.
	URL    string
	Client *http.Client
}

// AddController starts a controller that trusts its network. The arguments
// follow the lab's own, and so override them.
func (l *Lab) AddController(args ...string) *Controller {
	return l.AddControllerFrom(l.Binary("smallfirst"), args...)
}

// AddControllerFrom is AddController for another build, such as FirstRelease.
func (l *Lab) AddControllerFrom(binary string, args ...string) *Controller {
	c := l.NewController()
	c.serve(binary, append([]string{"--insecure"}, args...))
	return c
}

// NewController makes a controller's machine but starts nothing, for a scenario
// that needs its address first, as for a certificate.
func (l *Lab) NewController() *Controller {
	name := fmt.Sprintf("controller%d", l.Next("controller"))
	machine := l.AddMachine(name)
	return &Controller{
		Machine: machine, Name: name, DataDir: l.Dir("data"),
		URL: "http://" + restAddress, Client: machine.HTTPClient(),
	}
}

// Serve starts smallfirst serve, and waits until /readyz answers through Client.
func (c *Controller) Serve(args ...string) { c.serve(c.lab.Binary("smallfirst"), args) }

func (c *Controller) serve(binary string, args []string) {
	c.Process = c.startDaemon(c.answers, binary, append([]string{
		"serve", "--data-dir", c.DataDir, "--listen", restAddress,
		"--ovsdb-listen", netip.AddrPortFrom(c.Address, ovsdbPort).String(),
		"--openflow-listen", netip.AddrPortFrom(c.Address, openFlowPort).String(),
	}, args...)...)
}

// RestartWith stops the controller as a service manager does, and starts another build
// with the same arguments and data.
func (c *Controller) RestartWith(binary string) {
	if c.Running() {
		c.lab.Checkf(c.Stop(), "stopping %s", c.Name)
	}
	c.Path = binary
	c.Restart()
}

func (c *Controller) answers() error {
	status, body, err := c.Request(http.MethodGet, "/readyz", "")
	if err == nil && status != http.StatusOK {
		return fmt.Errorf("/readyz answers %d: %s", status, body)
	}
	return err
}

// ManagerTarget is what a host gives to ovs-vsctl set-manager.
func (c *Controller) ManagerTarget() string {
	return "tcp:" + netip.AddrPortFrom(c.Address, ovsdbPort).String()
}

// CLI runs an operator's command, such as "policy", against this controller.
func (c *Controller) CLI(args ...string) (string, error) {
	return c.Output(c.lab.Binary("smallfirst"), args...)
}

// Request makes a REST call with a JSON body, or none, and returns the answer.
func (c *Controller) Request(method, path, body string) (status int, answer string, err error) {
	request, err := http.NewRequestWithContext(c.lab.Context(), method, c.URL+path, strings.NewReader(body))
	if err != nil {
		return 0, "", err
	}
	switch {
	case method == http.MethodPatch:
		request.Header.Set("Content-Type", "application/merge-patch+json")
	case body != "":
		request.Header.Set("Content-Type", "application/json")
	}
	response, err := c.Client.Do(request)
	if err != nil {
		return 0, "", err
	}
	defer response.Body.Close()
	text, err := io.ReadAll(response.Body)
	return response.StatusCode, string(text), err
}

// Call is Request for a call that must answer 200 or 201.
func (c *Controller) Call(method, path, body string) string {
	status, answer, err := c.Request(method, path, body)
	if err == nil && status != http.StatusOK && status != http.StatusCreated {
		err = fmt.Errorf("status %d: %s", status, answer)
	}
	c.lab.Checkf(err, "%s: %s %s", c.Name, method, path)
	return answer
}
