# An interpreter with a collector of its own, fontconfig, and rendering threads.
cat >pages.ps <<'END'
1 1 60 { /page exch def
    1 1 300 { /i exch def
        /Times-Roman i 40 mod 6 add selectfont
        i 7 mul 500 mod i 13 mul page add 760 mod moveto
        i 300 div 0 page 60 div setrgbcolor (Hello collector) show 5000 string pop
    } for showpage
} for
END
LD_PRELOAD=$LIB gs -q -dBATCH -dNOPAUSE -sDEVICE=pdfwrite -o pages.pdf pages.ps
LD_PRELOAD=$LIB gs -q -dBATCH -dNOPAUSE -sDEVICE=ppmraw -r100 -dNumRenderingThreads=2 -dMaxBitmap=0 -o - pages.pdf | md5sum
