// Command benchserver serves the benchmark service on grpc-go, with the flags of bench-server.
// It lives here to share the module's pinned grpc-go.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"log"
	"net"
	"path/filepath"
	"runtime"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials"
	pb "google.golang.org/grpc/interop/grpc_testing"
)

var zeros = make([]byte, 4<<20)

type benchmark struct {
	pb.UnimplementedBenchmarkServiceServer
}

func reply(request *pb.SimpleRequest) *pb.SimpleResponse {
	return &pb.SimpleResponse{Payload: &pb.Payload{Body: zeros[:request.ResponseSize]}}
}

func (benchmark) UnaryCall(_ context.Context, request *pb.SimpleRequest) (*pb.SimpleResponse, error) {
	return reply(request), nil
}

func (benchmark) StreamingCall(stream pb.BenchmarkService_StreamingCallServer) error {
	for {
		request, err := stream.Recv()
		if errors.Is(err, io.EOF) {
			return nil
		}
		if err == nil {
			err = stream.Send(reply(request))
		}
		if err != nil {
			return err
		}
	}
}

func main() {
	port := flag.Int("port", 0, "the port; 0 picks a free one")
	threads := flag.Int("threads", 1, "threads that run Go code")
	tls := flag.String("tls", "", "use TLS, with server.pem and server.key from this folder")
	flag.Parse()
	runtime.GOMAXPROCS(*threads)

	var options []grpc.ServerOption
	if *tls != "" {
		creds, err := credentials.NewServerTLSFromFile(filepath.Join(*tls, "server.pem"), filepath.Join(*tls, "server.key"))
		if err != nil {
			log.Fatal(err)
		}
		options = append(options, grpc.Creds(creds))
	}
	listener, err := net.Listen("tcp", fmt.Sprintf("127.0.0.1:%d", *port))
	if err != nil {
		log.Fatal(err)
	}
	server := grpc.NewServer(options...)
	pb.RegisterBenchmarkServiceServer(server, benchmark{})
	fmt.Println("listening on", listener.Addr())
	log.Fatal(server.Serve(listener))
}
