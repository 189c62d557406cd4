// Command server runs grpc-go's own test service on a free loopback port.
// The server that ships with grpc-go listens on every interface.
package main

import (
	"flag"
	"fmt"
	"log"
	"net"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/interop"
	testgrpc "google.golang.org/grpc/interop/grpc_testing"
	"google.golang.org/grpc/orca"
)

func main() {
	useTLS := flag.Bool("use_tls", false, "use TLS")
	certFile := flag.String("tls_cert_file", "", "the certificate chain")
	keyFile := flag.String("tls_key_file", "", "the private key")
	port := flag.Int("port", 0, "the port; 0 picks a free one")
	flag.Parse()

	options := []grpc.ServerOption{orca.CallMetricsServerOption(nil)}
	if *useTLS {
		creds, err := credentials.NewServerTLSFromFile(*certFile, *keyFile)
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
	load := orca.NewServerMetricsRecorder()
	if err := orca.Register(server, orca.ServiceOptions{ServerMetricsProvider: load}); err != nil {
		log.Fatal(err)
	}
	testgrpc.RegisterTestServiceServer(server, interop.NewTestServer(interop.NewTestServerOptions{MetricsRecorder: load}))
	fmt.Println("listening on", listener.Addr())
	log.Fatal(server.Serve(listener))
}
