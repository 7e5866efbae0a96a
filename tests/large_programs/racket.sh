# Hides pointers: Racket keeps the addresses of its files' structures as shifted integers.
cat >script.rkt <<'END'
#lang racket
(require file/md5 (only-in ffi/unsafe malloc memset))
(define ports (for/list ([i 20]) (open-input-file "words.txt")))
(for ([round 3])
  (for ([i 100000]) (memset (malloc 300 'raw) 1 300))
  (define lines (file->lines "words.txt"))
  (displayln (md5 (string-join (append (map read-line ports) (take (sort lines string<?) 100)))))
  (system "echo child"))
(for-each close-input-port ports)
END
LD_PRELOAD=$LIB racket script.rkt
