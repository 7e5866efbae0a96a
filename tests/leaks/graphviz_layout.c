// Laying out a graph with a cluster loses memory.
// reported: ellson/MOTHBALLED-graphviz #649
// needs: libgraphviz-dev (2.42.2)
// count: 5000
// flags: --free quarantine
// bounded: yes
// explained: yes
// link: -lgvc -lcgraph
#include <graphviz/gvc.h>
#include <stdlib.h>

int main(int argc, char **argv) {
    if (argc != 2) return 2;
    GVC_t *context = gvContext();
    double width = 0;
    for (long left = atol(argv[1]); left > 0; left--) {
        Agraph_t *graph = agmemread("digraph { subgraph cluster_x { p -> q; p -> r } r -> s; q -> s }");
        gvLayout(context, graph, "dot");
        width += GD_bb(graph).UR.x;
        gvFreeLayout(context, graph);
        agclose(graph);
    }
    printf("%.0f\n", width);
}
