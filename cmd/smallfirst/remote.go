package main

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/url"
	"os"
	"strings"
	"syscall"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/smallfirst/smallfirst/api"
	"github.com/smallfirst/smallfirst/internal/cli"
	"github.com/smallfirst/smallfirst/internal/config"
	"github.com/smallfirst/smallfirst/internal/credentials"
	"github.com/smallfirst/smallfirst/internal/server"
	"github.com/smallfirst/smallfirst/internal/textfile"
)

// connection is how a command reaches a controller. Its Client is ready when the command runs.
type connection struct {
	api.Client
	flags                 *pflag.FlagSet
	server, tokenFile, ca string
}

// remote gives a command and its subcommands a connection, and errors that say what to do next.
func remote(build func(*connection) *cobra.Command) *cobra.Command {
	c := &connection{flags: pflag.NewFlagSet("", pflag.ContinueOnError)}
	c.flags.StringVar(&c.server, "server", api.DefaultServer, "the controller's `URL` ($SMALLFIRST_SERVER)")
	c.flags.StringVar(&c.tokenFile, "token-file", "", "a `file` that holds your token, if $SMALLFIRST_TOKEN does not")
	c.flags.StringVar(&c.ca, "ca", "", "a `file` with the CA of the controller's certificate ($SMALLFIRST_CA)")
	cmd := build(c)
	cmd.PersistentFlags().AddFlagSet(c.flags)
	c.wrap(cmd)
	return cmd
}

func (c *connection) wrap(cmd *cobra.Command) {
	if run := cmd.RunE; run != nil {
		cmd.RunE = func(cmd *cobra.Command, args []string) error {
			if err := c.open(); err != nil {
				return err
			}
			return c.advise(run(cmd, args))
		}
	}
	for _, child := range cmd.Commands() {
		c.wrap(child)
	}
}

func (c *connection) open() (err error) {
	if err := config.FromEnvironment(c.flags); err != nil {
		return err
	}
	c.Token = strings.TrimSpace(os.Getenv("SMALLFIRST_TOKEN"))
	if c.tokenFile != "" {
		if c.Token, err = credentials.ReadSecret(c.tokenFile); err != nil {
			return err
		}
	}
	if strings.ContainsAny(c.Token, " \t\n") {
		return errors.New("the token must be one word: the last of its line in the controller's tokens file")
	}
	if c.Server = c.server; !strings.Contains(c.server, "://") {
		scheme := "http://"
		if c.ca != "" {
			scheme = "https://"
		}
		c.Server = scheme + c.server
	}
	if parsed, err := url.Parse(c.Server); err != nil || parsed.Host == "" || parsed.Scheme != "http" && parsed.Scheme != "https" {
		return cli.Usagef("--server must be a URL such as %s, not %q", api.DefaultServer, c.server)
	}
	transport := &http.Transport{
		Proxy:               http.ProxyFromEnvironment,
		DialContext:         (&net.Dialer{Timeout: 10 * time.Second}).DialContext,
		TLSHandshakeTimeout: 10 * time.Second,
		TLSClientConfig:     &tls.Config{MinVersion: tls.VersionTLS12},
	}
	if c.ca != "" {
		transport.TLSClientConfig.RootCAs, err = credentials.ReadCA(c.ca)
	}
	c.HTTP = &http.Client{Transport: transport, Timeout: server.AnswerTimeout}
	return err
}

func (c *connection) advise(err error) error {
	if problem, ok := errors.AsType[*api.Problem](err); ok {
		switch {
		case problem.Status == http.StatusUnauthorized:
			return fmt.Errorf("%w; set SMALLFIRST_TOKEN, or give --token-file", err)
		case strings.Contains(problem.Detail, "HTTP request to an HTTPS server"):
			return fmt.Errorf("%s speaks TLS; start --server with https://", c.Server)
		}
	}
	failed, ok := errors.AsType[*url.Error](err)
	switch {
	case !ok:
		return err
	case errors.Is(err, syscall.ECONNREFUSED):
		return fmt.Errorf("no controller listens at %s; start one with 'smallfirst serve', or name one with --server", c.Server)
	case errors.As(err, new(*tls.CertificateVerificationError)):
		return fmt.Errorf("cannot trust %s: %w; --ca names the CA that signed its certificate", c.Server, failed.Err)
	}
	return fmt.Errorf("no answer from %s: %w", c.Server, failed.Err)
}

// complete offers the names that the controller knows as a command's first argument.
func complete[T any](c *connection, list func(context.Context) ([]T, error), name func(T) string) cobra.CompletionFunc {
	return func(cmd *cobra.Command, args []string, typed string) (names []string, _ cobra.ShellCompDirective) {
		if len(args) > 0 || c.open() != nil {
			return nil, cobra.ShellCompDirectiveNoFileComp
		}
		ctx, cancel := context.WithTimeout(cmd.Context(), 2*time.Second)
		defer cancel()
		items, _ := list(ctx) // there is then nothing to offer
		for _, item := range items {
			// Hosts name themselves, and some shells' completion scripts expand what they are given.
			if strings.HasPrefix(name(item), typed) && !strings.ContainsFunc(name(item), needsQuoting) {
				names = append(names, name(item))
			}
		}
		return names, cobra.ShellCompDirectiveNoFileComp
	}
}

func needsQuoting(r rune) bool {
	return r <= ' ' || r > '~' || strings.ContainsRune("!\"#$&'()*;<>?[\\]^`{|}~", r)
}

// oneOf completes a flag from fixed words.
func oneOf(cmd *cobra.Command, flag string, words ...string) {
	cobra.CheckErr(cmd.RegisterFlagCompletionFunc(flag, cobra.FixedCompletions(words, cobra.ShellCompDirectiveNoFileComp)))
}

// readInput reads a document from a file, or from standard input for "-".
func readInput(cmd *cobra.Command, path string) ([]byte, error) {
	const limit = 64 << 20
	if path == "-" {
		return textfile.ReadFrom(cmd.InOrStdin(), "standard input", limit)
	}
	return textfile.Read(path, limit)
}

func warn(cmd *cobra.Command, warnings []string) {
	for _, warning := range warnings {
		fmt.Fprintf(cmd.ErrOrStderr(), "warning: %q\n", warning)
	}
}

// list joins the items of a table's cell.
func list[T any](items []T) string {
	texts := make([]string, len(items))
	for i, item := range items {
		texts[i] = fmt.Sprint(item)
	}
	return cmp.Or(strings.Join(texts, ", "), "-")
}
