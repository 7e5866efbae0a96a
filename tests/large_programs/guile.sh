# A second conservative collector in the process, which stops the same threads with its own signals.
cat >script.scm <<'END'
(use-modules (ice-9 threads) (ice-9 regex) (ice-9 rdelim))
(define (tally start)
  (call-with-input-file "words.txt"
    (lambda (port)
      (let next ((left 1500) (sum start))
        (if (zero? left) sum
            (let ((digits (match:substring (string-match " ([0-9]+) " (read-line port)) 1)))
              (next (- left 1) (modulo (+ sum (expt (string->number digits) 300)) 1000003))))))))
(display (map join-thread (map (lambda (n) (call-with-new-thread (lambda () (tally n)))) (iota 4))))
(newline)
END
LD_PRELOAD=$LIB guile script.scm 2>log
