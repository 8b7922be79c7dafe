// Go's own server, over TLS, in HTTP/1.1 or HTTP/2: go_backend CERTIFICATE KEY PORT
//
//	/hold    never reads its body, and never answers
//	/held    says how many requests have come to /hold
//	others   read their body, and answer with its length
package main

import (
	"fmt"
	"io"
	"log"
	"net/http"
	"os"
	"sync/atomic"
	"time"
)

const lifetime = 10 * time.Minute

func main() {
	var held atomic.Int64

	http.HandleFunc("/hold", func(_ http.ResponseWriter, request *http.Request) {
		held.Add(1)
		<-request.Context().Done()
	})
	http.HandleFunc("/held", func(response http.ResponseWriter, _ *http.Request) {
		fmt.Fprint(response, held.Load())
	})
	http.HandleFunc("/", func(response http.ResponseWriter, request *http.Request) {
		length, _ := io.Copy(io.Discard, request.Body)
		fmt.Fprint(response, length)
	})

	time.AfterFunc(lifetime, func() { os.Exit(0) })
	server := http.Server{Addr: "127.0.0.1:" + os.Args[3], ErrorLog: log.New(io.Discard, "", 0)}
	log.Fatal(server.ListenAndServeTLS(os.Args[1], os.Args[2]))
}
