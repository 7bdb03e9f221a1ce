package api

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"time"
)

// DefaultServer is where a controller listens unless told otherwise.
const DefaultServer = "http://127.0.0.1:8470"

// maxAnswer bounds what the Client reads from a server.
const maxAnswer = 4 * maxBulkBody

// Client calls a controller. Its zero value calls DefaultServer. When the server refuses a request,
// the error is a *Problem.
type Client struct {
	// Server is a URL such as "https://controller.example:8470".
	Server string
	// Token, unless empty, is sent as a bearer token.
	Token string
	// HTTP is http.DefaultClient if nil.
	HTTP *http.Client
}

// WriteOption changes how a write is made.
type WriteOption func(*call)

// Wait holds a write's answer until every connected host has confirmed it, or for at most d. Hosts
// that have not are the Receipt's Laggards; that is not an error.
func Wait(d time.Duration) WriteOption {
	return func(c *call) {
		if d != 0 {
			c.query.Set("wait", d.String())
		}
	}
}

// IfRevision makes a write fail with status 412 unless the document is still at that revision.
func IfRevision(revision int64) WriteOption {
	return func(c *call) { c.header.Set("If-Match", entityTag(revision)) }
}

type call struct {
	query  url.Values
	header http.Header
}

// call makes a request, and decodes its answer into each of the results.
func (c *Client) call(ctx context.Context, method, path string, query url.Values, body any, options []WriteOption, results ...any) error {
	parts := call{query: url.Values{}, header: http.Header{}}
	for name, values := range query {
		if values[0] != "" {
			parts.query[name] = values
		}
	}
	for _, option := range options {
		option(&parts)
	}
	var content []byte
	if body != nil {
		var err error
		if content, err = json.Marshal(body); err != nil {
			return err
		}
		parts.header.Set("Content-Type", "application/json")
	}
	if method == http.MethodPatch {
		parts.header.Set("Content-Type", "application/merge-patch+json")
	}
	if c.Token != "" {
		parts.header.Set("Authorization", "Bearer "+c.Token)
	}
	server := strings.TrimRight(cmp.Or(c.Server, DefaultServer), "/")
	request, err := http.NewRequestWithContext(ctx, method, server+path, bytes.NewReader(content))
	if err != nil {
		return err
	}
	request.Header, request.URL.RawQuery = parts.header, parts.query.Encode()
	response, err := cmp.Or(c.HTTP, http.DefaultClient).Do(request)
	if err != nil {
		return err
	}
	defer response.Body.Close()
	answer, err := io.ReadAll(io.LimitReader(response.Body, maxAnswer))
	if err != nil {
		return fmt.Errorf("reading the answer of %s: %w", server, err)
	}
	if response.StatusCode >= http.StatusMultipleChoices {
		problem := &Problem{}
		if json.Unmarshal(answer, problem) != nil || problem.Detail == "" {
			return problemf(response.StatusCode, "%s answered %s: %.200s", server, response.Status, bytes.TrimSpace(answer))
		}
		return problem
	}
	for _, result := range results {
		if err := json.Unmarshal(answer, result); err != nil {
			return fmt.Errorf("%s does not answer like a smallfirst controller: %w", server, err)
		}
	}
	return nil
}

func fetch[T any](ctx context.Context, c *Client, path string, query url.Values) (T, error) {
	var result T
	err := c.call(ctx, http.MethodGet, path, query, nil, nil, &result)
	return result, err
}

func (c *Client) write(ctx context.Context, method, path string, body any, options []WriteOption, results ...any) (Receipt, error) {
	var receipt Receipt
	err := c.call(ctx, method, path, nil, body, options, append(results, &receipt)...)
	return receipt, err
}

// listAll joins the pages of a list.
func listAll[T any](ctx context.Context, c *Client, path string, query url.Values) ([]T, error) {
	all, err := listPages[T](ctx, c, path, query, 0)
	return all.Items, err
}

// listPages joins pages until it has limit items, or to the end if limit is 0.
func listPages[T any](ctx context.Context, c *Client, path string, query url.Values, limit int) (Page[T], error) {
	if query == nil {
		query = url.Values{}
	}
	all := Page[T]{Items: []T{}}
	for {
		size := maxLimit
		if limit > 0 {
			size = min(size, limit-len(all.Items))
		}
		query.Set("limit", strconv.Itoa(size))
		next, err := fetch[Page[T]](ctx, c, path, query)
		if err != nil {
			return Page[T]{}, err
		}
		all.Items, all.Next = append(all.Items, next.Items...), next.Next
		all.TurnedAway = append(all.TurnedAway, next.TurnedAway...)
		if len(next.Warnings) > 0 {
			all.Warnings = next.Warnings
		}
		if next.Next == "" || limit > 0 && len(all.Items) >= limit {
			return all, nil
		}
		query.Set("after", next.Next)
	}
}
