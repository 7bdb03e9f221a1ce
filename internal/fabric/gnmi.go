package fabric

import (
	"context"
	"encoding/json"
	"fmt"
	"slices"
	"strings"

	"github.com/openconfig/gnmi/proto/gnmi"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/metadata"
	grpcstatus "google.golang.org/grpc/status"

	"github.com/smallfirst/smallfirst/internal/spec"
	"github.com/smallfirst/smallfirst/internal/status"
)

const maxGNMIReplyBytes = 32 << 20

// gnmiConn reads and writes one origin of a switch, as JSON.
type gnmiConn struct {
	*grpc.ClientConn
	origin string
	login  login
}

func dialGNMI(config spec.SwitchConfig, l login, origin string) (*gnmiConn, error) {
	transport := credentials.NewTLS(l.tls)
	if config.Insecure {
		transport = insecure.NewCredentials()
	}
	// The scheme is spelled out, so that a host named "unix" cannot choose another.
	conn, err := grpc.NewClient("passthrough:///"+strings.ReplaceAll(config.Address, "%", "%25"),
		grpc.WithTransportCredentials(transport), grpc.WithNoProxy(),
		grpc.WithDefaultCallOptions(grpc.MaxCallRecvMsgSize(maxGNMIReplyBytes)))
	if err != nil {
		return nil, err
	}
	return &gnmiConn{conn, origin, l}, nil
}

func (c *gnmiConn) authenticated(ctx context.Context) context.Context {
	if c.login.username == "" {
		return ctx
	}
	return metadata.AppendToOutgoingContext(ctx, "username", c.login.username, "password", c.login.password)
}

// get returns a tree, from the root, of what the switch holds at the paths. It is empty if one is missing.
func (c *gnmiConn) get(ctx context.Context, kind gnmi.GetRequest_DataType, paths ...path) (tree, error) {
	request := &gnmi.GetRequest{Type: kind, Encoding: gnmi.Encoding_JSON_IETF}
	for _, p := range paths {
		request.Path = append(request.Path, c.wirePath(p))
	}
	ctx, cancel := context.WithTimeout(ctx, readTimeout)
	defer cancel()
	reply, err := gnmi.NewGNMIClient(c).Get(c.authenticated(ctx), request)
	root := tree{}
	if grpcstatus.Code(err) == codes.NotFound {
		return root, nil
	} else if err != nil {
		return nil, gnmiError("reading "+paths[0].String(), err)
	}
	for _, notification := range reply.GetNotification() {
		for _, update := range notification.GetUpdate() {
			at := pathOf(slices.Concat(notification.GetPrefix().GetElem(), update.GetPath().GetElem()))
			value, err := decodeValue(update.GetVal())
			if err != nil {
				return nil, fmt.Errorf("reading %s: %w", at, err)
			}
			root.graft(at, value)
		}
	}
	return root, nil
}

func (c *gnmiConn) wirePath(p path) *gnmi.Path {
	wire := &gnmi.Path{Origin: c.origin}
	for _, s := range p {
		elem := &gnmi.PathElem{Name: s.name}
		if s.key != "" {
			elem.Key = map[string]string{s.key: s.value}
		}
		wire.Elem = append(wire.Elem, elem)
	}
	return wire
}

// pathOf keeps one key of each list, which is all that the lists we read have.
func pathOf(elems []*gnmi.PathElem) path {
	p := make(path, len(elems))
	for i, elem := range elems {
		p[i].name = unqualified(elem.GetName())
		for key, value := range elem.GetKey() {
			p[i].key, p[i].value = key, value
		}
	}
	return p
}

// decodeValue also takes single leaves, with which some switches answer a request for JSON.
func decodeValue(typed *gnmi.TypedValue) (any, error) {
	switch v := typed.GetValue().(type) {
	case *gnmi.TypedValue_JsonIetfVal:
		return decodeJSON(v.JsonIetfVal)
	case *gnmi.TypedValue_JsonVal:
		return decodeJSON(v.JsonVal)
	case *gnmi.TypedValue_StringVal:
		return v.StringVal, nil
	case *gnmi.TypedValue_UintVal:
		return v.UintVal, nil
	case *gnmi.TypedValue_IntVal:
		return v.IntVal, nil
	case *gnmi.TypedValue_LeaflistVal:
		var items []any
		for _, element := range v.LeaflistVal.GetElement() {
			item, err := decodeValue(element)
			if err != nil {
				return nil, err
			}
			items = append(items, item)
		}
		return items, nil
	}
	return nil, nil
}

// An edit is one Set in the making. A switch takes its deletions, then its replacements, then its
// updates, all or none.
type edit struct {
	conn    *gnmiConn
	request gnmi.SetRequest
	changes []status.SwitchChange
}

func (e *edit) remove(p path) {
	e.request.Delete = append(e.request.Delete, e.conn.wirePath(p))
	e.changes = append(e.changes, status.SwitchChange{Action: actionRemove, Target: p.String()})
}

func (e *edit) replace(p path, value any, exists bool) {
	e.request.Replace = append(e.request.Replace, e.write(p, value, exists))
}

func (e *edit) update(p path, value any, exists bool) {
	e.request.Update = append(e.request.Update, e.write(p, value, exists))
}

func (e *edit) write(p path, value any, exists bool) *gnmi.Update {
	// Trees hold only strings, numbers, lists and other trees, so this cannot fail.
	text, _ := json.Marshal(value)
	action := actionAdd
	if exists {
		action = actionChange
	}
	e.changes = append(e.changes, status.SwitchChange{Action: action, Target: p.String(), Value: string(text)})
	return &gnmi.Update{Path: e.conn.wirePath(p), Val: &gnmi.TypedValue{Value: &gnmi.TypedValue_JsonIetfVal{JsonIetfVal: text}}}
}

func (e *edit) apply(ctx context.Context) error {
	if _, err := gnmi.NewGNMIClient(e.conn).Set(e.conn.authenticated(ctx), &e.request); err != nil {
		return gnmiError("writing", err)
	}
	return nil
}

func gnmiError(doing string, err error) error {
	s := grpcstatus.Convert(err)
	if s.Code() == codes.DeadlineExceeded {
		return fmt.Errorf("%s: the switch did not answer in time", doing)
	}
	return fmt.Errorf("%s: %s: %s", doing, s.Code(), s.Message())
}
