# Go's tools, and a program whose C part leaks while goroutines sleep in raw system calls.
cat >main.go <<'END'
package main

// #include <stdlib.h>
// #include <string.h>
// static void *volatile sink;
// static void leak(void) { for (int i = 0; i < 1000000; i++) sink = memset(malloc(256), 1, 256); }
import "C"
import ("fmt"; "syscall"; "time")

func main() {
	slept := make(chan error)
	for i := 0; i < 8; i++ {
		go func() { slept <- syscall.Nanosleep(&syscall.Timespec{Sec: 1}, nil) }()
	}
	time.Sleep(50 * time.Millisecond)
	C.leak()
	for i := 0; i < 8; i++ {
		fmt.Println(<-slept)
	}
}
END
GOPROXY=off GO111MODULE=off LD_PRELOAD=$LIB go build -o main main.go
LD_PRELOAD=$LIB ./main
