// Package gnmi reads and writes a switch's JSON over gNMI, for the openconfig and sonic drivers.
package gnmi

import (
	"context"
	"fmt"
	"slices"
	"strings"

	pb "github.com/openconfig/gnmi/proto/gnmi"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/metadata"
	grpcstatus "google.golang.org/grpc/status"

	"github.com/smallfirst/smallfirst/internal/spec"
	"github.com/smallfirst/smallfirst/internal/switches/driver"
)

const maxReplyBytes = 32 << 20

// Conn reads and writes one origin of a switch, as JSON.
type Conn struct {
	*grpc.ClientConn
	origin string
	login  driver.Login
}

// Dial returns a Conn, which connects when it is first used.
func Dial(config spec.SwitchConfig, l driver.Login, origin string) (*Conn, error) {
	transport := credentials.NewTLS(l.TLS)
	if config.Insecure {
		transport = insecure.NewCredentials()
	}
	// The scheme is spelled out, so that a host named "unix" cannot choose another.
	conn, err := grpc.NewClient("passthrough:///"+strings.ReplaceAll(config.Address, "%", "%25"),
		grpc.WithTransportCredentials(transport), grpc.WithNoProxy(),
		grpc.WithDefaultCallOptions(grpc.MaxCallRecvMsgSize(maxReplyBytes)))
	if err != nil {
		return nil, err
	}
	return &Conn{conn, origin, l}, nil
}

func (c *Conn) authenticated(ctx context.Context) context.Context {
	if c.login.Username == "" {
		return ctx
	}
	return metadata.AppendToOutgoingContext(ctx, "username", c.login.Username, "password", c.login.Password)
}

// Get returns a tree, from the root, of what the switch holds at the paths. It is empty if one is missing.
func (c *Conn) Get(ctx context.Context, kind pb.GetRequest_DataType, paths ...Path) (Tree, error) {
	request := &pb.GetRequest{Type: kind, Encoding: pb.Encoding_JSON_IETF}
	for _, p := range paths {
		request.Path = append(request.Path, c.wirePath(p))
	}
	ctx, cancel := context.WithTimeout(ctx, driver.ReadTimeout)
	defer cancel()
	reply, err := pb.NewGNMIClient(c).Get(c.authenticated(ctx), request)
	root := Tree{}
	if grpcstatus.Code(err) == codes.NotFound {
		return root, nil
	} else if err != nil {
		return nil, describeError("reading "+paths[0].String(), err)
	}
	for _, notification := range reply.GetNotification() {
		for _, update := range notification.GetUpdate() {
			at := pathOf(slices.Concat(notification.GetPrefix().GetElem(), update.GetPath().GetElem()))
			value, err := decodeValue(update.GetVal())
			if err != nil {
				return nil, fmt.Errorf("reading %s: %w", at, err)
			}
			root.insert(at, value)
		}
	}
	return root, nil
}

func (c *Conn) wirePath(p Path) *pb.Path {
	wire := &pb.Path{Origin: c.origin}
	for _, s := range p {
		elem := &pb.PathElem{Name: s.name}
		if s.key != "" {
			elem.Key = map[string]string{s.key: s.value}
		}
		wire.Elem = append(wire.Elem, elem)
	}
	return wire
}

// pathOf keeps one key of each list, which is all that the lists we read have.
func pathOf(elems []*pb.PathElem) Path {
	p := make(Path, len(elems))
	for i, elem := range elems {
		p[i].name = unqualified(elem.GetName())
		for key, value := range elem.GetKey() {
			p[i].key, p[i].value = key, value
		}
	}
	return p
}

// decodeValue also takes single leaves, with which some switches answer a request for JSON.
func decodeValue(typed *pb.TypedValue) (any, error) {
	switch v := typed.GetValue().(type) {
	case *pb.TypedValue_JsonIetfVal:
		return DecodeJSON(v.JsonIetfVal)
	case *pb.TypedValue_JsonVal:
		return DecodeJSON(v.JsonVal)
	case *pb.TypedValue_StringVal:
		return v.StringVal, nil
	case *pb.TypedValue_UintVal:
		return v.UintVal, nil
	case *pb.TypedValue_IntVal:
		return v.IntVal, nil
	case *pb.TypedValue_LeaflistVal:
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

func describeError(doing string, err error) error {
	s := grpcstatus.Convert(err)
	if s.Code() == codes.DeadlineExceeded {
		return fmt.Errorf("%s: the switch did not answer in time", doing)
	}
	return fmt.Errorf("%s: %s: %s", doing, s.Code(), s.Message())
}
